"""Repairs of parameters that multiply a variable."""
