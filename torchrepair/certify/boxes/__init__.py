"""Certificates for every θ in a box or a zonotope."""
