"""The mathematics of cone programs: cones, derived programs, scaling and derivatives."""
