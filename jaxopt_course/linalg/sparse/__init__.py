"""Sparse matrices: finding their patterns, computing their entries, and factoring them."""
