"""A convex repair, its solution and its gradient, from one solve."""
