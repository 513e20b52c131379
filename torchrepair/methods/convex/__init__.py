"""Repairs of parameters that reach only b and c."""
