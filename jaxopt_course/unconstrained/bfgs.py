"""BFGS: Newton's method with an inverse Hessian that is learnt from the gradients.

A step s that changes the gradient by y shows that the inverse Hessian should map y to s. The
update is the least change to the estimate B that does so. It keeps B positive definite as long
as sᵀy > 0, which the Wolfe conditions guarantee. Convergence is superlinear.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.limits import require_dense
from jaxopt_course.core.objective import Objective
from jaxopt_course.core.point import Point
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.products import dot
from jaxopt_course.line_search.descent import DescentMethod, Heading, LastStep, downhill


class Estimate(NamedTuple):
    inverse_hessian: Array
    is_blank: Array  # Whether it is still the first guess, a multiple of the identity.


@dataclass(frozen=True, kw_only=True)
class BFGS(DescentMethod):
    """d = −B∇f, with B₊ = (I − syᵀ/sᵀy) B (I − ysᵀ/sᵀy) + ssᵀ/sᵀy.

    Args:
        line_search: How to choose the step size.
    """

    def check(self, objective: Objective) -> None:
        require_dense("bfgs", objective.size, instead="l-bfgs")

    def first_memory(self, start: Point) -> Estimate:
        identity = jnp.eye(start.x.size, dtype=start.x.dtype)
        return Estimate(downhill(start).size * identity, jnp.bool(True))

    def remember(self, memory: Estimate, step: Array, gradient_change: Array) -> Estimate:
        s, y = step, gradient_change
        curvature = dot(s, y)
        by = dot(memory.inverse_hessian, y)
        # The update is slow to enlarge a B that is too small, so that is done first by scaling
        # (Al-Baali). The same scaling corrects the first guess, up or down.
        fit = curvature / dot(y, by)
        scale = jnp.where(memory.is_blank, fit, jnp.maximum(fit, 1))
        b, by = scale * memory.inverse_hessian, scale * by

        w = s / curvature
        v = (1 + dot(by, y) / curvature) / 2 * s - by
        updated = Estimate(b + jnp.outer(v, w) + jnp.outer(w, v), jnp.bool(False))
        return select(curvature > 0, updated, memory)

    def heading(
        self, objective: Objective, point: Point, last: LastStep, memory: Estimate
    ) -> Heading:
        return Heading(-dot(memory.inverse_hessian, point.gradient))
