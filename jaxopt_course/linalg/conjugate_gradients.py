"""Conjugate gradients on a symmetric operator that need not be definite."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.trees import select
from jaxopt_course.linalg.products import dot, norm, positive_or


class Solution(NamedTuple):
    x: Array
    residual: Array  # b − Ax.
    direction: Array  # The last search direction.
    converged: Array
    indefinite: Array  # Whether `direction` has no positive curvature.


class _Iterate(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    squared_residual: Array
    steps: Array
    indefinite: Array
    at_boundary: Array


def conjugate_gradients(
    apply: Callable[[Array], Array],
    b: Array,
    rtol: Array | float,
    max_steps: Array | int,
    radius: Array | None = None,
    precondition: Callable[[Array], Array] = lambda r: r,
) -> Solution:
    """Minimise ½xᵀAx − bᵀx from zero, until ‖b − Ax‖ ≤ rtol·‖b‖.

    It stops early on a direction without positive curvature. Given a `radius`, it follows that
    direction, or one that would leave the ball ‖x‖ ≤ radius, to the boundary (Steihaug). With a
    preconditioner, the residuals are measured in its norm.
    """
    unit = positive_or(norm(b), 1)  # Solving for a unit vector keeps the squares in range.

    def step(it: _Iterate) -> _Iterate:
        product = apply(it.direction)
        curvature = dot(it.direction, product)
        indefinite = ~(curvature > 0)
        size = jnp.where(indefinite, 0, it.squared_residual / curvature)
        at_boundary = it.at_boundary
        if radius is not None:
            reach = _distance_to_boundary(it.x, it.direction, radius / unit)
            at_boundary = indefinite | (size >= reach)
            size = jnp.where(at_boundary, reach, size)
        residual = it.residual - size * product
        downhill = precondition(residual)
        squared = dot(residual, downhill)
        conjugate = downhill + squared / it.squared_residual * it.direction
        direction = select(indefinite, it.direction, conjugate)
        x = it.x + size * it.direction
        return _Iterate(x, residual, direction, squared, it.steps + 1, indefinite, at_boundary)

    def goes_on(it: _Iterate) -> Array:
        unfinished = (it.squared_residual > enough) & (it.steps < max_steps)
        return unfinished & ~it.indefinite & ~it.at_boundary

    b, no = b / unit, jnp.bool(False)
    first = precondition(b)
    enough = rtol**2 * dot(b, first)
    start = _Iterate(jnp.zeros_like(b), b, first, dot(b, first), jnp.int32(0), no, no)
    end = lax.while_loop(goes_on, step, start)
    converged = end.squared_residual <= enough
    return Solution(unit * end.x, unit * end.residual, end.direction, converged, end.indefinite)


def _distance_to_boundary(x: Array, direction: Array, radius: Array) -> Array:
    """The positive t with ‖x + t·direction‖ = radius."""
    length = jnp.sqrt(dot(direction, direction))
    inside = x / radius
    along = dot(inside, direction) / length
    room = jnp.maximum(1 - dot(inside, inside), 0)
    return radius / length * room / (along + jnp.sqrt(along**2 + room))
