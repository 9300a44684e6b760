"""Solving with the Hessian at a minimum, for the derivative of that minimum.

Where the Hessian is singular the minimum is not isolated or not smooth in the data, and the
answer is NaN. A computed Hessian is seldom exactly singular, since x is a little off the true
minimum. So its weakest curvature must also survive the Newton step that would correct x: a
curvature that only reflects the error in x changes by more than half.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.method import Criterion, P, W
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.tolerances import ABOVE_ROUNDING, ITERATED, LOOSE, STABLE
from jaxopt_course.linalg.conjugate_gradients import conjugate_gradients
from jaxopt_course.linalg.factors.cholesky import factor_hessian
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.magnitudes import typical_magnitudes
from jaxopt_course.linalg.products import LinearMap, dot, finite_part
from jaxopt_course.verdict.minimum.curvature import preconditioner

# Conjugate gradients needs n steps in exact arithmetic, and some multiple of that in practice.
STEPS_PER_UNKNOWN = 10
MOST_STEPS = 20_000


def inverse_hessian(problem: Problem, x: Array) -> LinearMap:
    """The map from b to H⁻¹b, differentiable in b, x and the problem's data."""
    frozen, at = problem.frozen(), lax.stop_gradient(x)
    gradient = frozen.gradient(at)
    if problem.is_small:
        hessian = problem.hessian(x)
        solve, probe, sound = _direct(lax.stop_gradient(hessian), gradient, at, problem.eps)
        apply: LinearMap = partial(dot, hessian)
    else:
        apply = problem.hessian_operator(x)
        solve, probe, sound = _iterative(frozen, at)

    weak = solve(probe)
    corrected = frozen.hessian_operator(at - solve(gradient))
    regular = sound(weak) & (jnp.abs(dot(corrected(weak), weak) / dot(probe, weak) - 1) <= STABLE)

    def checked(_: LinearMap, b: Array) -> Array:
        return jnp.where(jnp.all(b == 0), 0, jnp.where(regular, solve(b), jnp.nan))

    return lambda b: lax.custom_linear_solve(apply, b, checked, symmetric=True)


class FoundFromValues(Criterion[P, W]):
    """For a minimum that values alone have placed, to within its `optimality`."""

    def is_smooth(self, problem: P, point: Point) -> Array | bool:
        """Across a kink the slope changes as much over a short distance as over four times that."""
        x = point.x
        reach = jnp.maximum(LOOSE(problem.eps) * jnp.abs(x), 2 * point.optimality)
        step = problem.restrict(generic_vector(x) * reach)

        def slope(multiple: Array) -> Array:
            return dot(problem.gradient(problem.project(x + multiple * step)), step)

        slopes = lax.map(slope, jnp.array([-4, -1, 1, 4], step.dtype))
        near, far = slopes[2] - slopes[1], slopes[3] - slopes[0]
        is_inside = jnp.all(problem.project(x + 4 * step) == x + 4 * step)
        is_inside &= jnp.all(problem.project(x - 4 * step) == x - 4 * step)
        return ~(is_inside & (near > 0) & (near > far / 2))

    def inverse_jacobian(self, problem: P, x: Array) -> LinearMap:
        return inverse_hessian(problem, x)


def _direct(
    hessian: Array, gradient: Array, x: Array, eps: float
) -> tuple[LinearMap, Array, LinearMap]:
    factor = factor_hessian(finite_part(hessian), gradient, typical_magnitudes(x), eps)
    probe = factor.solve(generic_vector(x) * factor.scale) * factor.scale
    probe = probe / jnp.max(jnp.abs(probe)) * factor.scale

    def sound(weak: Array) -> Array:
        clear = dot(probe, weak) > ABOVE_ROUNDING * eps * jnp.sum((weak * factor.scale) ** 2)
        return clear & (factor.shift == 0) & jnp.all(jnp.isfinite(hessian))

    return factor.solve, probe, sound


def _iterative(problem: Problem, x: Array) -> tuple[LinearMap, Array, LinearMap]:
    apply, precondition = problem.hessian_operator(x), preconditioner(problem, x, 1)
    steps = min(STEPS_PER_UNKNOWN * x.size, MOST_STEPS)
    probe = generic_vector(x)

    def solve(b: Array) -> Array:
        solution = conjugate_gradients(apply, b, ITERATED(problem.eps), steps, None, precondition)
        return jnp.where(solution.converged, solution.x, jnp.nan)

    def sound(weak: Array) -> Array:
        # On a singular matrix the recurrence can claim a residual that the solution lacks.
        return jnp.max(jnp.abs(apply(weak) - probe)) < STABLE / x.size**0.5

    return solve, probe, sound
