"""Least squares with a Jacobian that is too large to be dense."""
