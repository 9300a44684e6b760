"""Tests that every kind of problem shares: whether the iterates have run away from the start."""

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.point import Point

# A cost is unbounded once it is negative and x, or the cost, has grown by such a factor.
# Both leave room below float32's largest number, 3e38.
RUNAWAY_X = 1e20
RUNAWAY_VALUE = 1e30


def first_value(recorded: Array, point: Point) -> Array:
    """The value at the first finite point. Until there is one, `recorded` is infinite."""
    return jnp.where((recorded == jnp.inf) & point.is_finite, point.value, recorded)


def has_run_away(x: Array, start_size: Array) -> Array:
    start = jnp.maximum(start_size, 1)
    # A cost that squares x overflows sooner in float32.
    overflowing = jnp.maximum(float(jnp.finfo(x.dtype).max) ** 0.5 / 8, RUNAWAY_X**0.5 * start)
    return jnp.any(jnp.abs(x) > jnp.minimum(RUNAWAY_X * start, overflowing))


def falls_forever(point: Point, start_size: Array, start_value: Array) -> Array:
    far_and_low = has_run_away(point.x, start_size) & (point.value < -jnp.abs(start_value))
    very_low = point.value / RUNAWAY_VALUE < -jnp.maximum(jnp.abs(start_value), 1)
    return jnp.isfinite(point.value) & (far_and_low | very_low)
