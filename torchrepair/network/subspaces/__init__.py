"""The least change of the weights that meets some cuts."""
