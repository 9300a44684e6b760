"""The KKT conditions at an interior point, with the multipliers that the method has.

Among thousands of constraints some are always just about to change sides, so the active ones cannot
be guessed. This test needs no guess. Its errors are sums, each the most that the cost could still
change by, so they mean the same on a coarse grid and on a fine one.
"""

import jax.numpy as jnp
from jax import Array

from jaxopt_course.constrained.problem import Constrained
from jaxopt_course.core.point import Point
from jaxopt_course.core.tolerances import COARSE, HALF_DIGITS, NEARBY, ROUNDINGS
from jaxopt_course.linalg.entries import magnitudes
from jaxopt_course.linalg.products import combine, dot, positive_or
from jaxopt_course.verdict.height import extent_that_counts, height_over

# The slope's rounding may be this many times what is otherwise negligible.
EXCUSED = 100


def _move(problem: Constrained, point: Point, size: Array) -> Array:
    """A slack with a large weight that has gone to zero has none, or it would hide the rest."""
    return extent_that_counts(point, jnp.where(problem.is_frozen, 0, size), problem.eps)


def unit_at(problem: Constrained, point: Point, size: Array, unit: Array) -> Array:
    """The method's `unit` of cost, lowered to the scale of the cost here.

    The method measured it where it started, and the cost may have been far steeper there.
    """
    hessian = problem.hessian_operator(point.x)
    height = height_over(_move(problem, point, size), point.gradient, hessian)
    return jnp.minimum(unit, positive_or(height, unit))


def negligible_change(problem: Constrained, point: Point, size: Array, unit: Array) -> Array:
    """Beside what a move as long as x would do to the cost or, where that is flat, its `unit`."""
    slopes = jnp.where(problem.is_frozen, 0, jnp.abs(point.gradient))
    change = dot(slopes, _move(problem, point, size))
    return HALF_DIGITS(problem.eps) * (change + NEARBY(problem.eps) * unit)


def holds_inside(
    problem: Constrained, point: Point, slope: Array, size: Array, negligible: Array
) -> Array:
    """`slope` is the Lagrangian's gradient, and `negligible` is from `negligible_change`."""
    values, jacobian = point.output, point.jacobian
    rounding = ROUNDINGS * problem.eps * combine(jnp.abs(point.dual), magnitudes(jacobian))
    unexplained = jnp.where(problem.is_frozen, 0, jnp.maximum(jnp.abs(slope) - rounding, 0))
    gap = dot(jnp.abs(point.dual), jnp.where(problem.is_equality, 0, jnp.abs(values)))
    is_level = jnp.maximum(dot(unexplained, size), gap) <= negligible
    # Where no multipliers exist, huge ones would make any slope look like rounding.
    excess = rounding / EXCUSED - HALF_DIGITS(problem.eps) * jnp.abs(point.gradient)
    is_level &= dot(jnp.where(problem.is_frozen, 0, excess), size) <= negligible
    # An unknown that a constraint keeps at zero has no size of its own.
    least = COARSE(problem.eps) * jnp.minimum(jnp.max(size), 1)
    is_feasible = problem.is_feasible(point, jnp.maximum(size, least))
    return is_level & is_feasible & problem.is_feasible_as_stated(point)


def without_inactive(
    problem: Constrained, point: Point, slope: Array, size: Array, negligible: Array
) -> Point:
    """A row is inactive if its share of the cost's slope is less than its share of slack.

    An unknown whose bounds are equal gets the multiplier that its slope calls for.
    """
    values, jacobian = point.output, point.jacobian
    terms = dot(magnitudes(jacobian), size)
    mean = negligible / HALF_DIGITS(problem.eps) / problem.size
    dual = jnp.where(problem.is_equality | (point.dual * terms**2 > mean * values), point.dual, 0)
    dual += problem.all_rows(jnp.zeros_like(dual[: problem.given]), problem.is_frozen * slope, 0)
    return problem.with_multipliers(point, dual)
