"""BFGS: Newton's method with an inverse Hessian that is learnt from the gradients.

A step s that changes the gradient by y shows that the inverse Hessian should map y to s. The
update is the least change to the estimate B that does so. It keeps B positive definite as long
as sᵀy > 0, which the Wolfe conditions guarantee. Convergence is superlinear.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.limits import require_dense
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.products import combine, dot
from jaxopt_course.line_search.descent import DescentMethod, Heading, LastStep, downhill


class Estimate(NamedTuple):
    inverse_hessian: Array
    is_guess: Array  # Whether it is still the first guess, a multiple of the identity.


@dataclass(frozen=True, kw_only=True)
class BFGS(DescentMethod[Problem, Estimate]):
    """d = −B∇f, with B₊ = (I − syᵀ/sᵀy) B (I − ysᵀ/sᵀy) + ssᵀ/sᵀy.

    Args:
        line_search: How to choose the step size.
    """

    def check(self, problem: Problem) -> None:
        require_dense("bfgs", problem.size, instead="l-bfgs")

    def first_memory(self, problem: Problem, start: Point) -> Estimate:
        return Estimate(jnp.eye(start.x.size, dtype=start.x.dtype), jnp.bool(True))

    def remember(self, memory: Estimate, old: Point, new: Point, accepted: Array) -> Estimate:
        s, y = new.x - old.x, new.gradient - old.gradient
        by = combine(y, memory.inverse_hessian)
        curvature, expected = dot(s, y), dot(y, by)
        # The update is slow to enlarge a B that is too small, so that is done first by scaling
        # (Al-Baali). The same scaling corrects the first guess, up or down.
        rescales = memory.is_guess | (curvature > expected)
        scale = jnp.where(rescales, curvature / expected, 1)

        w = s / curvature
        v = jnp.where(rescales, 1, (1 + expected / curvature) / 2) * s - scale * by
        updated = scale * memory.inverse_hessian + jnp.outer(v, w) + jnp.outer(w, v)
        guess = lax.cond(old.is_blank, lambda: downhill(new).size, lambda: jnp.ones_like(scale))
        kept = memory._replace(inverse_hessian=guess * memory.inverse_hessian)
        return select(accepted & (curvature > 0), Estimate(updated, jnp.bool(False)), kept)

    def heading(self, problem: Problem, point: Point, last: LastStep, memory: Estimate) -> Heading:
        return Heading(-combine(point.gradient, memory.inverse_hessian))
