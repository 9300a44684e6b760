"""Probe vectors that are the same on every run."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array

# A vector of up to this size is a constant of the program, which takes no time to compile.
LARGEST_CONSTANT = 128


def generic_vector(like: Array, seed: Array | int = 0) -> Array:
    """A fixed vector with no pattern, so that no symmetry of a cost hides a direction from it.

    The magnitudes of its entries lie between 0.5 and 1.5.
    """
    xp: ModuleType = np if isinstance(seed, int) and like.size <= LARGEST_CONSTANT else jnp
    k = xp.arange(1, like.size + 1, dtype=np.uint32) + xp.uint32(seed) * like.size
    for multiplier in (0x9E3779B1, 0x85EBCA6B):  # Odd constants that mix the bits well.
        k = k * np.uint32(multiplier)
        k = k ^ (k >> 15)
    magnitude = 0.5 + (k >> 8).astype(jnp.promote_types(like.dtype, np.float32)) / 2**24
    return jnp.asarray(xp.where(k & 1 == 1, magnitude, -magnitude), like.dtype)
