"""BFGS for a cost whose gradient comes from differences.

Such a gradient is too coarse to teach BFGS a low curvature from short steps. So the estimate is
seeded with the Hessian wherever the identity would not do: at a restart, and at a start whose
unknowns are in very different units.

Within bounds, the estimate serves for the free unknowns (Bertsekas's two-metric projection).
"""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.method import Start, State
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.rarely import rarely
from jaxopt_course.core.tolerances import HALF_DIGITS
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.factors.cholesky import factor_hessian
from jaxopt_course.linalg.magnitudes import typical_magnitudes
from jaxopt_course.linalg.products import combine, diagonal, diagonal_matrix, finite_part, times
from jaxopt_course.line_search.descent import Heading, LastStep, Ray
from jaxopt_course.unconstrained.bfgs import BFGS, Estimate

# The units differ if the unknowns span the first ratio, or the gradient's components the second.
SPREAD_OF_X, SPREAD_OF_GRADIENT = 1e2, 1e4


@dataclass(frozen=True, kw_only=True)
class SeededBFGS(BFGS):
    takes_bounds: ClassVar[bool] = True

    def first_state(self, problem: Problem, start: Start) -> State[tuple[Ray, Estimate]]:
        state, x = super().first_state(problem, start), start.point.x
        ray, guess = state.memory

        def measured() -> Estimate:
            gradient, hessian = map(finite_part, problem.gradient_and_hessian(x))
            typical, is_free = typical_magnitudes(x), problem.is_free(x, gradient)
            alone = diagonal_matrix(jnp.abs(diagonal(hessian)))
            hessian = jnp.where(jnp.outer(is_free, is_free), hessian, alone)
            factor = factor_hessian(hessian, gradient, typical, problem.eps)
            root = factor.inverse / factor.scale[None, :]
            # A model that is not definite gives only the scales, and the steps no longer than x.
            scales = diagonal_matrix(1 / (factor.scale**2 + jnp.abs(gradient) / typical))
            inverse = jnp.where(factor.is_definite(problem.eps), times(root.T, root), scales)
            return Estimate(inverse, jnp.bool(False))

        slopes = problem.roughly().gradient(x)  # The first trip needs these same calls.
        is_seeded = (
            (start.watch.rescues > 0) | _spans(x, SPREAD_OF_X) | _spans(slopes, SPREAD_OF_GRADIENT)
        )
        return state._replace(memory=(ray, rarely(is_seeded, measured, guess)))

    def remember(self, memory: Estimate, old: Point, new: Point, accepted: Array) -> Estimate:
        """Only a guess is scaled at the start. A step onto or off a bound teaches nothing."""
        accepted &= jnp.all((old.gradient == 0) == (new.gradient == 0))
        learnt = super().remember(memory, old, new, accepted)
        return select(old.is_blank & ~memory.is_guess, memory, learnt)

    def heading(self, problem: Problem, point: Point, last: LastStep, memory: Estimate) -> Heading:
        if not problem.bounded:
            return super().heading(problem, point, last, memory)
        inverse, gradient = memory.inverse_hessian, point.gradient
        is_free, to_bound = problem.box.split(point.x, gradient, diagonal(inverse))
        # The bound is passed a little, so that rounding cannot leave the unknown short of it.
        to_bound *= 1 + HALF_DIGITS(problem.eps)
        is_free |= (to_bound == 0) & (gradient != 0)
        return Heading(
            jnp.where(is_free, -combine(jnp.where(is_free, gradient, 0), inverse), to_bound)
        )


def _spans(vector: Array, ratio: float) -> Array:
    """Zeros do not count."""
    sizes = jnp.abs(vector)
    return jnp.any((sizes > 0) & (ratio * sizes < jnp.max(sizes)))
