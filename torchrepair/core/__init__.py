"""What every layer shares: array types, batches of sparse cone programs, and argument checks."""
