"""Nonlinear least squares, one method a file."""
