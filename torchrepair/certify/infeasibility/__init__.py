"""Farkas rays, which prove a program infeasible or unbounded."""
