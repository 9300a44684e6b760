"""Minimising a function of one variable, one method a file."""
