"""What can be proved about a cone program. No other package decides that one is solvable."""
