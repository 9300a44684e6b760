"""Maxima and minima in a form whose derivative cannot be lost.

JAX differentiates a maximum by looking for the operand that equals it. XLA may compute that operand
twice and round it differently. Then none is equal, and the derivative comes out as zero or NaN.
Here the choice is made once, and serves both.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_course.tracing.substitution import Rules, Spelling, grouped


def _of_two(wins: Callable[[Array, Array], Array], a: Any, b: Any) -> Spelling:
    def choose(a: Array, b: Array) -> Array:
        a, b = jnp.broadcast_arrays(a, b)
        return jnp.where(a == b, a / 2 + b / 2, jnp.where(wins(a, b) | jnp.isnan(a), a, b))

    return choose if a.dtype.kind == "f" else None


def _of_many(place: Callable[..., Array], terms: Any, axes: tuple[int, ...]) -> Spelling:
    def choose(terms: Array) -> Array:
        terms = grouped(terms, (), axes)
        is_chosen = jnp.arange(terms.shape[-1])[None, None] == place(terms, -1, keepdims=True)
        return jnp.sum(jnp.where(is_chosen, terms, 0), axis=-1)

    return choose if terms.dtype.kind == "f" and terms.size else None


CHOICES: Rules = {
    "max": partial(_of_two, jnp.greater),
    "min": partial(_of_two, jnp.less),
    "reduce_max": partial(_of_many, jnp.argmax),
    "reduce_min": partial(_of_many, jnp.argmin),
}
