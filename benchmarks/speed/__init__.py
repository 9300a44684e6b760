"""The speed of solves, beside optax, Optimistix and SciPy."""
