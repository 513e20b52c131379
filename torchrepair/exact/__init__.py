"""A batch of repair problems, and the methods that solve them exactly."""
