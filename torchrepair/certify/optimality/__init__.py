"""The certificate that a program has a solution."""
