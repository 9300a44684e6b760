"""Enclosing every value that a function takes on a box."""
