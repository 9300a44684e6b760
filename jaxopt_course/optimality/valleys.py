"""Telling a line of minima from a sloping valley, where the curvature is below rounding."""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.objective import Objective
from jaxopt_course.core.point import Point
from jaxopt_course.linalg.products import dot
from jaxopt_course.optimality.curvature import Quadratic
from jaxopt_course.optimality.probes import Walk


def hides_a_valley(
    objective: Objective, point: Point, model: Quadratic, walk: Walk, settled: Array
) -> Array:
    """Whether the cost may slope along a direction whose curvature is below rounding.

    Newton's step then says nothing of how far the cost can fall. Along a true line of minima the
    slope is only the gradient's own rounding, which is about eps·√f in the model's units. A cost
    that is zero to within the rounding of x is let through. So is one that is nearly zero and soon
    rises on both sides, as at the flat minimum of a sum of squares.
    """
    eps, size = objective.eps, jnp.abs(point.value)
    rounding = 4 * eps * jnp.sqrt(size + 4 * model.cancellation / objective.size)
    # A settled step vouches for the point, unless it is only the shift that made it short.
    slopes = (model.unexplained > rounding) & (model.singular | ~settled)
    if not objective.has_residuals:  # A QR of the Jacobian sees much further than the Hessian.
        # If the cost is a small remainder of terms that cancel, rounding swamps the slope too.
        slopes |= model.singular & ~settled & (model.cancellation > size)
    walked = walk.reach * dot(model.stiffness, jnp.abs(model.weakest))
    is_walled = 4 * walked <= dot(model.stiffness, jnp.abs(point.x))
    return slopes & (size > jnp.where(is_walled, eps**0.5, eps**0.75) * model.cancellation)


def is_lost_in_rounding(
    objective: Objective, point: Point, model: Quadratic, wanted: Array
) -> tuple[Array, Array]:
    """Whether x lies so far along a flat direction that its rounding would hide any slope, and
    the evaluations that it took to tell."""
    eps, size = objective.eps, jnp.abs(point.value)
    share = eps**0.5 if objective.has_residuals else eps**0.25  # A QR hides less than a Hessian.
    doubtful = wanted & model.singular & (point.optimality > 0)
    doubtful &= size < share * model.cancellation
    origin = objective.project(point.x - objective.restrict(point.x))
    there = lax.cond(doubtful, objective.value, lambda _: point.value, origin)
    is_zero = counts_as_zero(point.value, there, model.cancellation, eps)
    return doubtful & ~is_zero, doubtful.astype(jnp.int32)


def counts_as_zero(value: Array, at_origin: Array, cancellation: Array, eps: float) -> Array:
    """Far out, the terms of a cost are huge and cancel, so that any value looks like zero beside
    them. At the origin nothing cancels. A cost that is really zero is negligible beside the one
    there too, unless that is zero as well, or not defined.

    Data with a large mean inflates the cost at the origin. So a cost that the rounding of x does
    not account for has to be smaller still.
    """
    size = jnp.abs(value)
    share = jnp.where(size <= eps * cancellation, eps, 4 * eps**1.25)
    return (at_origin == 0) | ~(size > share * jnp.abs(at_origin))
