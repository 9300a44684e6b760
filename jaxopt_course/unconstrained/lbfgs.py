"""Limited-memory BFGS: the same estimate as BFGS, rebuilt from only the last few steps.

No matrix is formed. The two-loop recursion applies the updates to the gradient directly, in time
and memory proportional to the number of unknowns times the number of steps kept.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.settings import require_count
from jaxopt_course.core.trees import with_row
from jaxopt_course.linalg.products import dot
from jaxopt_course.line_search.descent import (
    DescentMethod,
    Heading,
    LastStep,
    downhill,
    inverse_curvature,
)
from jaxopt_course.unconstrained.compact_pairs import CompactPairs

# Confined to some unknowns, a pair is skipped if it keeps less than this share of its curvature.
SLIGHT = 0.01
# Beyond this many unknowns, the compact form's fewer passes over the pairs make it the quicker.
LARGEST_FOR_TWO_LOOPS = 128
# A longer memory saves evaluations, so a costly function gets one, within these limits.
USUAL_MEMORY, LONGEST_MEMORY, MOST_ENTRIES = 10, 100, 2**23


class Pairs(NamedTuple):
    """A ring of steps s and gradient changes y. One place is spare, to take a pair that may be
    discarded, so that the ring is always updated in place."""

    steps: Array
    changes: Array
    curvatures: Array  # sᵀy for each place.
    total: Array  # The pairs kept so far, including those since overwritten.
    scale: Array  # The multiple of the identity that the updates are applied to.

    @classmethod
    def empty(cls, places: int, start: Point) -> "Pairs":
        rows = jnp.zeros((places, start.x.size), start.x.dtype)
        return cls(rows, rows, rows[:, 0], jnp.int32(0), jnp.ones_like(start.value))

    def after(self, old: Point, new: Point, accepted: Array) -> "Pairs":
        s, y = new.x - old.x, new.gradient - old.gradient
        curvature, scale = dot(s, y), inverse_curvature(s, y)
        keep = accepted & (curvature > 0) & (scale > 0)
        spare = self.total % len(self.steps)
        return Pairs(
            with_row(self.steps, spare, s),
            with_row(self.changes, spare, y),
            with_row(self.curvatures, spare, curvature),
            self.total + keep.astype(jnp.int32),
            jnp.where(keep, scale, self.scale),
        )

    def times_inverse(self, vector: Array, is_free: Array | None = None) -> Array:
        """B times a vector, by the two-loop recursion. B can be confined to some unknowns."""
        places = len(self.steps)
        kept = jnp.minimum(self.total, places - 1)

        def confined(v: Array) -> Array:
            return v if is_free is None else jnp.where(is_free, v, 0)

        def newest_first(
            age: Array, carry: tuple[Array, Array, Array]
        ) -> tuple[Array, Array, Array]:
            q, alphas, curvatures = carry
            i = (self.total - 1 - age) % places
            y = confined(self.changes[i])
            if is_free is not None:
                own = dot(self.steps[i], y)
                curvatures = with_row(
                    curvatures, i, jnp.where(own > SLIGHT * curvatures[i], own, jnp.inf)
                )
            alpha = dot(self.steps[i], q) / curvatures[i]
            return q - alpha * y, with_row(alphas, i, alpha), curvatures

        def oldest_first(rank: Array, r: Array) -> Array:
            i = (self.total - kept + rank) % places
            beta = dot(self.changes[i], r) / curvatures[i]
            return r + (alphas[i] - beta) * confined(self.steps[i])

        start = vector, jnp.zeros_like(self.curvatures), self.curvatures
        q, alphas, curvatures = lax.fori_loop(jnp.int32(0), kept, newest_first, start)
        return lax.fori_loop(jnp.int32(0), kept, oldest_first, self.scale * q)


Memory = Pairs | CompactPairs


@dataclass(frozen=True, kw_only=True)
class LBFGS(DescentMethod[Problem, Memory]):
    """d = −B∇f, where B is the BFGS estimate from the last `memory` steps.

    Args:
        memory: How many steps to keep. The default is 10, or up to 100 for a large problem whose
            cost takes far longer than the passes over the steps.
        line_search: How to choose the step size.
    """

    memory: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.memory is not None:
            require_count("memory", self.memory, 1)

    def first_memory(self, problem: Problem, start: Point) -> Memory:
        if problem.size <= LARGEST_FOR_TWO_LOOPS:
            return Pairs.empty((self.memory or USUAL_MEMORY) + 1, start)
        # On each trip, the two vectors of every pair are read twice.
        affordable = min(problem.program.work, 2 * MOST_ENTRIES) // (4 * problem.size)
        memory = self.memory or min(max(affordable, USUAL_MEMORY), LONGEST_MEMORY)
        return CompactPairs.empty(memory + 1, start)

    def remember(self, memory: Memory, old: Point, new: Point, accepted: Array) -> Memory:
        return memory.after(old, new, accepted)

    def heading(self, problem: Problem, point: Point, last: LastStep, memory: Memory) -> Heading:
        def learnt(point: Point) -> Heading:
            return Heading(-memory.times_inverse(point.gradient), jnp.ones_like(point.value))

        return lax.cond(memory.total == 0, downhill, learnt, point)
