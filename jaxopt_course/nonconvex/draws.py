"""Random numbers for the inside of a loop, by hashing a counter.

On a CPU, each call of `jax.random` is a loop of its own, which takes longer to run than a cheap
cost does. A search needs no more than well-mixed bits, so only its seed comes from the key.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Every float32 below one with this many bits after the point is exact.
BITS = 24


def uniform(seed: Array, stream: Array | int, shape: tuple[int, ...]) -> Array:
    """float32 numbers strictly between 0 and 1, fixed by the seed's two words and the stream."""
    offset = _mix(seed[0] + jnp.asarray(stream).astype(np.uint32))
    counter = lax.iota(np.uint32, math.prod(shape)).reshape(shape)
    bits = _mix(_mix(counter + offset) ^ seed[1] ^ offset)
    return ((bits >> 32 - BITS) | 1).astype(np.int32).astype(np.float32) / 2**BITS


def normal(seed: Array, stream: Array | int, shape: tuple[int, ...]) -> Array:
    return math.sqrt(2) * lax.erf_inv(2 * uniform(seed, stream, shape) - 1)


def _mix(word: Array) -> Array:
    """MurmurHash3's finaliser, in which each bit of the input flips about half of the output's."""
    word = (word ^ word >> 16) * np.uint32(0x85EBCA6B)
    word = (word ^ word >> 13) * np.uint32(0xC2B2AE35)
    return word ^ word >> 16
