"""The repair that moves a network's outputs least."""
