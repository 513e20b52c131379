"""Changes of scale that bring a cone program's numbers near 1."""
