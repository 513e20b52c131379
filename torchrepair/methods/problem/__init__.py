"""The repair problem, and the convex subproblem that the methods build from it."""
