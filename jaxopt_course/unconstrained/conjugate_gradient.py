"""Nonlinear conjugate gradients: downhill, plus a share of the last direction.

On a quadratic with exact line searches all four formulas for that share agree, the directions
are conjugate, and n steps reach the minimum. The method stores only a few vectors.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.settings import require_choice
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.products import dot, norm, positive_or
from jaxopt_course.line_search.descent import DescentMethod, Heading, LastStep, downhill
from jaxopt_course.line_search.search import LineSearch
from jaxopt_course.line_search.wolfe import StrongWolfe

# On a quadratic, successive gradients are orthogonal. Once they overlap by this much, the last
# direction is no longer worth keeping (Powell's restart).
LOST_ORTHOGONALITY = 0.2
# A direction must have this share of steepest descent's slope.
SUFFICIENT_SLOPE = 1e-3
# A first trial is at most this many times as long as the last step.
MAX_GROWTH = 10


def fletcher_reeves(g: Array, g_old: Array, d: Array) -> Array:
    return dot(g, g) / dot(g_old, g_old)


def polak_ribiere(g: Array, g_old: Array, d: Array) -> Array:
    return jnp.maximum(dot(g, g - g_old) / dot(g_old, g_old), 0)


def hestenes_stiefel(g: Array, g_old: Array, d: Array) -> Array:
    y = g - g_old
    return dot(g, y) / dot(d, y)


def hager_zhang(g: Array, g_old: Array, d: Array) -> Array:
    y = g - g_old
    beta = dot(y - 2 * d * dot(y, y) / dot(d, y), g) / dot(d, y)
    return jnp.maximum(beta, 0.4 * dot(d, g_old) / dot(d, d))  # Dai and Kou's lower limit.


FORMULAS = {
    "fletcher-reeves": fletcher_reeves,
    "polak-ribiere": polak_ribiere,
    "hestenes-stiefel": hestenes_stiefel,
    "hager-zhang": hager_zhang,
}


@dataclass(frozen=True, kw_only=True)
class CG(DescentMethod[Problem, None]):
    """d₊ = −∇f + β·d, or plain −∇f once conjugacy is lost or that sum is not downhill.

    Args:
        beta: "fletcher-reeves", "polak-ribiere" (with β ≥ 0), "hestenes-stiefel" or
            "hager-zhang".
        line_search: How to choose the step size. Conjugacy needs a fairly accurate search.
    """

    beta: str = "hager-zhang"
    line_search: LineSearch = StrongWolfe(curvature=0.1)  # noqa: RUF009 (it is immutable)
    default_max_steps: ClassVar[int] = 20_000

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "beta", require_choice("beta", self.beta, FORMULAS))

    def heading(self, problem: Problem, point: Point, last: LastStep, memory: None) -> Heading:
        # β is the same in any units, and these keep the squares in range.
        unit = last.start.optimality
        g, g_old, d = point.gradient / unit, last.start.gradient / unit, last.direction / unit
        direction = -g + FORMULAS[self.beta](g, g_old, d) * d
        is_downhill = dot(g, direction) <= -SUFFICIENT_SLOPE * dot(g, g)
        is_conjugate = jnp.abs(dot(g, g_old)) < LOST_ORTHOGONALITY * dot(g, g)
        is_finite = jnp.isfinite(dot(direction, direction))
        direction = jnp.where(is_conjugate & is_downhill & is_finite, direction, -g)

        # Expect the same first-order decrease as the last step had.
        step = point.x - last.start.x
        longest = MAX_GROWTH * norm(step) / norm(direction)
        size = jnp.minimum(positive_or(dot(g_old, step) / dot(g, direction), longest), longest)
        return select(last.start.is_blank, downhill(point), Heading(unit * direction, size / unit))
