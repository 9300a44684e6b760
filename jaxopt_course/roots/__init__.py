"""Solving equations, one method a file."""
