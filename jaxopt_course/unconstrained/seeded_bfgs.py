"""BFGS for a cost whose gradient comes from differences.

In a narrow valley, BFGS learns the low curvature from short steps. Differences are too coarse for
that, so it stalls. A restart from the identity would stall again, and so it has the Hessian.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.method import Start, State
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.rarely import rarely
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.factors.cholesky import factor_hessian
from jaxopt_course.linalg.magnitudes import typical_magnitudes
from jaxopt_course.linalg.products import finite_part, times
from jaxopt_course.line_search.descent import Ray
from jaxopt_course.unconstrained.bfgs import BFGS, Estimate


@dataclass(frozen=True, kw_only=True)
class SeededBFGS(BFGS):
    def first_state(self, problem: Problem, start: Start) -> State[tuple[Ray, Estimate]]:
        state, x = super().first_state(problem, start), start.point.x
        ray, guess = state.memory

        def measured() -> Estimate:
            gradient, hessian = map(finite_part, problem.gradient_and_hessian(x))
            factor = factor_hessian(hessian, gradient, typical_magnitudes(x), problem.eps)
            root = factor.inverse / factor.scale[None, :]
            return select(
                jnp.any(hessian != 0), Estimate(times(root.T, root), jnp.bool(False)), guess
            )

        return state._replace(memory=(ray, rarely(start.watch.rescues > 0, measured, guess)))

    def remember(self, memory: Estimate, old: Point, new: Point, accepted: Array) -> Estimate:
        """Only a guess is scaled at the start."""
        learnt = super().remember(memory, old, new, accepted)
        return select(old.is_blank & ~memory.is_guess, memory, learnt)
