"""Irreducible infeasible subsystems (IIS)."""
