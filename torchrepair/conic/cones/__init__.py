"""Each kind of cone in a file of its own, and their product K."""
