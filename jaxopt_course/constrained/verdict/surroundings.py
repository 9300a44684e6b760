"""What the Lagrangian does around a point that meets the KKT conditions to rounding.

That rounding can hide two things. One is an inflection, such as x³ at zero, which shows in the
values on either side. The other is a narrow valley, as in a fit to data that is not centred. Its
slope is tiny, but unlike a rounding error it stays the same from one point to the next.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.constrained.problem import Constrained
from jaxopt_course.constrained.verdict.polish import Candidate
from jaxopt_course.core.tolerances import NEARBY, SETTLED, TIGHT
from jaxopt_course.linalg.entries import largest_along, magnitudes, scaled
from jaxopt_course.linalg.factors.cholesky import least_shift
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.products import combine, diagonal, dot, positive_or
from jaxopt_course.verdict.minimum.findings import counts_as_zero
from jaxopt_course.verdict.probes import probe

# The step away from a saddle, as a share of the size of x.
ESCAPE = 0.05
# Where a valley is sampled, in units of ⁴√eps times the size of x.
SAMPLES = (-1, -0.4, 0.4, 1)
# A slope is real if it is this many times its range, or its disagreement with the heights.
STEADY = 4


class Surroundings(NamedTuple):
    beside: Array  # The lower of two points along the weakest direction.
    falls: Array  # Whether the Lagrangian is lower there.
    in_valley: Array  # Whether it slopes along a valley, or may do so under its rounding.
    is_singular: Array  # Whether that valley is too narrow for Newton's method to follow.
    evaluations: int


class _Valley(NamedTuple):
    along: Array  # Downhill, and about as long as x.
    is_singular: Array
    rounding: Array  # Of the Lagrangian's slope along it.
    cancellation: Array  # eps·|x|ᵀ|H||x|.


def survey(problem: Constrained, found: Candidate, size: Array) -> Surroundings:
    point, eps = found.point, problem.eps
    lagrangian, valley = problem.lagrangian(point.dual), _find_valley(problem, found, size)

    def measure(x: Array) -> tuple[Array, Array, Array]:
        """The cost, the Lagrangian (infinite behind a constraint) and its slope down the valley."""
        is_blocked = jnp.any(
            problem.is_inequality & (point.dual == 0) & (problem.constraints(x) < 0)
        )
        height, gradient = lagrangian.value_and_gradient(x)
        height = jnp.where(is_blocked, jnp.inf, jnp.nan_to_num(height, nan=jnp.inf))
        return problem.value(x), height, dot(gradient, valley.along)

    step, stride = found.factor.weakest(generic_vector(size), ESCAPE * size), NEARBY(eps)
    is_slight = valley.is_singular & (jnp.abs(point.value) < valley.cancellation)
    to_origin = jnp.where(is_slight, -point.x, 0)
    strides = [k * stride * valley.along for k in SAMPLES]
    moves = jnp.stack([step, -step, to_origin, *strides])
    ends, (costs, heights, slopes) = probe(measure, problem.project, point.x, moves)
    made, meant = (jnp.max(jnp.abs(m / size[None, :]), 1) for m in (ends - point.x[None], moves))
    heights = jnp.where(made < meant / 100, jnp.inf, heights)  # A bound is in the way.
    beside = point.x + jnp.where(heights[0] <= heights[1], step, -step)
    terms = positive_or(dot(jnp.abs(point.gradient), size), 0)
    falls = jnp.min(heights[:2]) < point.value - 4 * point.noise - TIGHT(eps) * terms

    descents, by_heights = -slopes[3:], (heights[3] - heights[-1]) / (2 * stride)
    descent = jnp.mean(descents)
    doubt = jnp.fmin(jnp.ptp(descents), jnp.abs(descent - by_heights))
    in_valley = (descent > STEADY * doubt) & (jnp.min(descents) > valley.rounding)
    in_valley &= jnp.isfinite(heights[-1])
    in_valley |= is_slight & jnp.any(valley.along != 0)  # Rounding swamps the slope there.
    in_valley &= ~(is_slight & counts_as_zero(point.value, costs[2], valley.cancellation, eps))
    return Surroundings(beside, falls, in_valley, valley.is_singular, len(costs))


def _find_valley(problem: Constrained, found: Candidate, size: Array) -> _Valley:
    """It factors with a diagonal of ones and the least shift, so only rounding hides curvature."""
    point, local, eps = found.point, found.local, problem.eps
    hessian, cost = magnitudes(local.hessian), local.scaling.cost
    unit = lax.rsqrt(positive_or(diagonal(hessian), 1))
    unit *= lax.rsqrt(jnp.maximum(largest_along(scaled(hessian, unit, unit), 1), 1))
    factor = local.factor_in(problem, unit, found.is_active, least_shift(size.size, eps))
    along = factor.softest_descent(local.gradient - combine(local.multipliers, local.jacobian))
    is_singular = factor.is_singular(eps)

    # A slope counts once it would show in the cost. In a narrow valley that can be too late: the
    # minimum may be many times further away than x is long, so only the slope's own rounding helps.
    own = 4 * eps * dot(jnp.sqrt(jnp.abs(point.value) * diagonal(hessian) / cost), jnp.abs(along))
    pulls = jnp.abs(local.gradient) + combine(
        jnp.abs(local.multipliers), magnitudes(local.jacobian)
    )
    rounding = jnp.where(is_singular & (own > 0), jnp.minimum(own, point.noise), point.noise)
    rounding += SETTLED * eps * dot(pulls, jnp.abs(along)) / cost
    reach = jnp.abs(point.x) / size
    return _Valley(
        size * along, is_singular, rounding, eps * dot(dot(hessian, reach), reach) / cost
    )
