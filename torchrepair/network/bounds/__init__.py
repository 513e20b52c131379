"""Bounds on a model's outputs over a box of inputs, rounding included."""
