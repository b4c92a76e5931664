"""Derivatives, S and q, the search for a maximum, and the kernels that run them."""
