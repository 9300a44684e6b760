"""Linear algebra for the methods, in plain JAX where the matrices are small."""
