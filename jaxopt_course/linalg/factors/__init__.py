"""Factors of operators. Each kind of matrix has a dense, a sparse and often an iterative one."""
