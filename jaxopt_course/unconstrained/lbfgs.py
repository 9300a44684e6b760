"""Limited-memory BFGS: the same estimate as BFGS, rebuilt from only the last few steps.

No matrix is formed. The two-loop recursion applies the updates to the gradient directly, in time
and memory proportional to the number of unknowns times the number of steps kept.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.objective import Objective
from jaxopt_course.core.point import Point
from jaxopt_course.core.settings import require_count
from jaxopt_course.core.trees import select, with_row
from jaxopt_course.linalg.products import dot
from jaxopt_course.line_search.descent import (
    DescentMethod,
    Heading,
    LastStep,
    downhill,
    inverse_curvature,
)

# Confined to some unknowns, a pair is skipped if it keeps less than this share of its curvature.
SLIGHT = 0.01


class Pairs(NamedTuple):
    """A ring of steps s and gradient changes y. One row is spare, to take a pair that may be
    discarded, so that the ring is always updated in place."""

    steps: Array
    changes: Array
    curvatures: Array  # sᵀy for each row.
    total: Array  # The pairs kept so far, including those since overwritten.
    scale: Array  # The multiple of the identity that the updates are applied to.


@dataclass(frozen=True, kw_only=True)
class LBFGS(DescentMethod):
    """d = −B∇f, where B is the BFGS estimate from the last `memory` steps.

    Args:
        memory: How many steps to keep.
        line_search: How to choose the step size.
    """

    memory: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("memory", self.memory, 1)

    def first_memory(self, start: Point) -> Pairs:
        rows = jnp.zeros((self.memory + 1, start.x.size), start.x.dtype)
        return Pairs(rows, rows, rows[:, 0], jnp.int32(0), jnp.ones_like(start.value))

    def remember(self, memory: Pairs, step: Array, gradient_change: Array) -> Pairs:
        curvature = dot(step, gradient_change)
        scale = inverse_curvature(step, gradient_change)
        keep = (curvature > 0) & (scale > 0)
        spare = memory.total % (self.memory + 1)
        return Pairs(
            with_row(memory.steps, spare, step),
            with_row(memory.changes, spare, gradient_change),
            with_row(memory.curvatures, spare, curvature),
            memory.total + keep.astype(jnp.int32),
            jnp.where(keep, scale, memory.scale),
        )

    def heading(self, objective: Objective, point: Point, last: LastStep, memory: Pairs) -> Heading:
        step = -self.times_inverse(memory, point.gradient)
        return select(memory.total == 0, downhill(point), Heading(step))

    def times_inverse(self, memory: Pairs, vector: Array, is_free: Array | None = None) -> Array:
        """B times a vector, by the two-loop recursion. B can be confined to some unknowns."""
        kept = jnp.minimum(memory.total, self.memory)

        def confined(v: Array) -> Array:
            return v if is_free is None else jnp.where(is_free, v, 0)

        def newest_first(
            age: Array, carry: tuple[Array, Array, Array]
        ) -> tuple[Array, Array, Array]:
            q, alphas, curvatures = carry
            i = (memory.total - 1 - age) % (self.memory + 1)
            y = confined(memory.changes[i])
            if is_free is not None:
                own = dot(memory.steps[i], y)
                curvatures = with_row(
                    curvatures, i, jnp.where(own > SLIGHT * curvatures[i], own, jnp.inf)
                )
            alpha = dot(memory.steps[i], q) / curvatures[i]
            return q - alpha * y, with_row(alphas, i, alpha), curvatures

        def oldest_first(rank: Array, r: Array) -> Array:
            i = (memory.total - kept + rank) % (self.memory + 1)
            beta = dot(memory.changes[i], r) / curvatures[i]
            return r + (alphas[i] - beta) * confined(memory.steps[i])

        start = vector, jnp.zeros_like(memory.curvatures), memory.curvatures
        q, alphas, curvatures = lax.fori_loop(jnp.int32(0), kept, newest_first, start)
        return lax.fori_loop(jnp.int32(0), kept, oldest_first, memory.scale * q)
