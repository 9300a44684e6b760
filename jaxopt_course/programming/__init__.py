"""Linear, quadratic and integer programs, one method a file."""
