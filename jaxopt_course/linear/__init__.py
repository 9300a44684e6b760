"""Solving Ax = b by minimising ½xᵀAx − bᵀx, one method a file."""
