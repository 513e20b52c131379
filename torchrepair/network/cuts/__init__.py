"""Cutting planes of the solvable set at a network's outputs, and the passes that find them."""
