"""Repairs of problems with integer variables."""
