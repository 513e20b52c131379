"""From the boundary of the solvable set to a point that is certified."""
