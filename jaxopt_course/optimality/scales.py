"""What counts as small or large, in terms that do not depend on the units of x or f."""

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.point import Point, largest_magnitude
from jaxopt_course.linalg.products import positive_or

# A step of this many roundings of x is no step.
NEGLIGIBLE = 4
# An error of this many is all that can be expected of a step that solves a linear system.
SETTLED = 64
# A cost is unbounded once it is negative and x, or the cost, has grown by such a factor.
# Both leave room below float32's largest number, 3e38.
RUNAWAY_X = 1e20
RUNAWAY_VALUE = 1e30


def relative_size(step: Array, x: Array, floor: Array) -> Array:
    """The largest relative change that a step makes to a component of x.

    A component that tends to zero has no digits to settle, so it is measured against a floor.
    """
    scale = jnp.maximum(jnp.abs(x), floor)
    return largest_magnitude(jnp.where(step == 0, 0, step / scale))


def typical_magnitudes(x: Array) -> Array:
    """|x|, with the largest component, or failing that one, in place of each zero."""
    return positive_or(jnp.abs(x), positive_or(jnp.max(jnp.abs(x)), 1))


def is_bad_start(point: Point) -> Array:
    return ~(point.is_finite & jnp.all(jnp.isfinite(point.x)))


def has_run_away(x: Array, start_size: Array) -> Array:
    size = jnp.max(jnp.abs(x))
    # A cost that squares x overflows sooner in float32.
    factor = jnp.where(size > float(jnp.finfo(x.dtype).max) ** 0.5 / 8, RUNAWAY_X**0.5, RUNAWAY_X)
    return size / factor > jnp.maximum(start_size, 1)


def falls_forever(point: Point, start_size: Array, start_value: Array) -> Array:
    far_and_low = has_run_away(point.x, start_size) & (point.value < -jnp.abs(start_value))
    very_low = point.value / RUNAWAY_VALUE < -jnp.maximum(jnp.abs(start_value), 1)
    return jnp.isfinite(point.value) & (far_and_low | very_low)
