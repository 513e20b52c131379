"""The paper's primal-dual embedding, and its optimal value t*."""
