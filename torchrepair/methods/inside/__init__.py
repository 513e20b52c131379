"""From a proposal on the boundary to a repair that is certified, and that a solver accepts."""
