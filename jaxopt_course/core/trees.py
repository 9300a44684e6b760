"""Changing loop state in the forms that XLA compiles well."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`if_true if condition else if_false`, for a traced condition."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def with_row(array: Array, index: Array, row: Array) -> Array:
    """`array.at[index].set(row)` without the scatter, which cannot be part of a fused loop."""
    return lax.dynamic_update_index_in_dim(array, row, index, axis=0)
