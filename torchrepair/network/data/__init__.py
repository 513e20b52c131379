"""The user's inputs and weights, on one rank or several."""
