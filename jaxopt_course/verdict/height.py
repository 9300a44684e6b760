"""The scale of a cost near a point, for a verdict that must not rest on where the solve began."""

import jax.numpy as jnp
from jax import Array

from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.products import LinearMap, dot, finite_part


def height_over(move: Array, gradient: Array, hessian: LinearMap) -> Array:
    """About the most that a quadratic model changes by, if each unknown moves this far."""
    bend = finite_part(hessian(move * generic_vector(move)))
    return dot(jnp.abs(gradient) + jnp.abs(bend), move)
