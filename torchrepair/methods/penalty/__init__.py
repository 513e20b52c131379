"""t*, the optimal value of the primal-dual embedding, and the paper's penalty method on it."""
