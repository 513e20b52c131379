"""A batch of repair problems, and the convex program that every method builds from it."""
