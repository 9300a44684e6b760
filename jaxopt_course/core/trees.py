"""Changing loop state in the forms that XLA compiles well."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`if_true if condition else if_false`, for a traced condition."""

    def choose(a: Any, b: Any) -> Any:
        if a is b:
            return a
        # `lax.select` is much quicker to trace, but neither broadcasts nor promotes.
        is_plain = jnp.shape(condition) == () and jax.typeof(a) == jax.typeof(b)
        return lax.select(condition, a, b) if is_plain else jnp.where(condition, a, b)

    return jax.tree.map(choose, if_true, if_false)


def with_row(array: Array, index: Array, row: Array) -> Array:
    """`array.at[index].set(row)` without the scatter, which cannot be part of a fused loop."""
    return lax.dynamic_update_index_in_dim(array, row, index, axis=0)
