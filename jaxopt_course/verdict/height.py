"""The scale of a cost near a point, for a verdict that must not rest on where the solve began."""

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.point import Point
from jaxopt_course.core.tolerances import NEARBY
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.products import LinearMap, dot, finite_part


def extent_that_counts(point: Point, size: Array, eps: float) -> Array:
    """|x|, or the whole `size` if every unknown that has a slope is near zero.

    Beside other unknowns, the curvature of one near zero would hide their slopes if it counted
    over its whole size.
    """
    own = jnp.minimum(jnp.abs(point.x), size)
    is_away = (own > NEARBY(eps) * size) & (point.gradient != 0)
    return jnp.where(jnp.any(is_away), own, size)


def height_over(move: Array, gradient: Array, hessian: LinearMap) -> Array:
    """About the most that a quadratic model changes by, if each unknown moves this far."""
    bend = finite_part(hessian(move * generic_vector(move)))
    return dot(jnp.abs(gradient) + jnp.abs(bend), move)
