"""Repairs and proofs for a whole box of inputs."""
