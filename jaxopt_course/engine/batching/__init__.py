"""How the loop runs under `jax.vmap`."""
