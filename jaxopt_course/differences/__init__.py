"""Functions that JAX cannot trace or differentiate: they run on the host, and are differenced."""
