"""A convex repair and its solution in one solve: minimize r + εf, and let ε go to 0."""
