"""Probe vectors that are the same on every run."""

import jax.numpy as jnp
from jax import Array


def generic_vector(like: Array, seed: Array | int = 0) -> Array:
    """A fixed vector with no pattern, so that no symmetry of a cost hides a direction from it.

    The magnitudes of its entries lie between 0.5 and 1.5.
    """
    k = jnp.arange(1, like.size + 1, dtype=jnp.uint32) + jnp.uint32(seed) * like.size
    for multiplier in (0x9E3779B1, 0x85EBCA6B):  # Odd constants that mix the bits well.
        k = k * jnp.uint32(multiplier)
        k = k ^ (k >> 15)
    magnitude = 0.5 + (k >> 8).astype(like.dtype) / 2**24
    return jnp.where(k & 1 == 1, magnitude, -magnitude)
