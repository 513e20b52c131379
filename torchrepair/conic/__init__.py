"""Cone programs: from CVXPY to (P, A, b, c, K), and what can be proved about them."""
