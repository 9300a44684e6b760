"""Minimising a cost with no constraints, one method a file."""
