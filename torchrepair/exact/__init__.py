"""The exact methods, for repairs that are convex."""
