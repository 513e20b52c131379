"""The choice of method, and the methods for nonconvex repairs."""
