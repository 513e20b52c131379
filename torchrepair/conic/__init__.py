"""Cone programs: their data, cones, scalings and KKT systems."""
