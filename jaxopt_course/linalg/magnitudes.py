"""Sizes of vectors, in terms that do not depend on the units of their components."""

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.point import largest_magnitude
from jaxopt_course.linalg.products import positive_or


def relative_size(step: Array, x: Array, floor: Array) -> Array:
    """The largest relative change that a step makes to a component of x.

    A component that tends to zero has no digits to settle, so it is measured against a floor.
    """
    scale = jnp.maximum(jnp.abs(x), floor)
    return largest_magnitude(jnp.where(step == 0, 0, step / scale))


def typical_magnitudes(x: Array) -> Array:
    """|x|, with the largest component, or failing that one, in place of each zero."""
    return positive_or(jnp.abs(x), positive_or(jnp.max(jnp.abs(x)), 1))


def working_size(x: Array, extent: Array) -> Array:
    """|x|, or for a component near zero its earlier `extent`.

    That is capped at one, because a far start would otherwise make any error look small.
    """
    return jnp.maximum(jnp.abs(x), jnp.minimum(typical_magnitudes(extent), 1))


def in_sizes(direction: Array, sizes: Array | float) -> Array:
    """The direction, made as long as it can be with no entry beyond its size."""
    return direction / jnp.max(jnp.abs(direction / sizes))
