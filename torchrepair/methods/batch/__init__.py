"""The repairs of a layer's batch, and their gradients."""
