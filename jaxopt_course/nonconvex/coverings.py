"""Multiple coverings: spread points evenly over a region, and descend from the best of them.

The points are a randomly shifted Kronecker sequence, k·α modulo 1, which leaves smaller gaps than
random points do. The first covers are of the whole box. Each later one is of a smaller box around
the best point so far, which finds the lowest of many ripples in a broad valley.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_course.core.point import Point
from jaxopt_course.core.settings import require_count
from jaxopt_course.nonconvex.box import place, to_units, values_at
from jaxopt_course.nonconvex.local import descend
from jaxopt_course.nonconvex.problem import Landscape
from jaxopt_course.nonconvex.search import Round, RoundsMethod

# The first third of the covers are of the whole box. The last is this share of its width.
SMALLEST = 0.01
LOCAL_STEPS = 60


@dataclass(frozen=True, kw_only=True)
class Coverings(RoundsMethod[None]):
    """Low-discrepancy covers, with local solves from the best points.

    Args:
        covers: How many covers to make.
        starts: The local solves in each.
        points_per_start: Each start is the best of this many points.
    """

    covers: int = 9
    starts: int = 24
    points_per_start: int = 64

    def __post_init__(self) -> None:
        for name in ("covers", "starts", "points_per_start"):
            require_count(name, getattr(self, name), 1)

    def count_rounds(self, unknowns: int) -> int:
        return self.covers

    def explore(
        self, problem: Landscape, best: Point, index: Array, key: Array, memory: None
    ) -> Round[None]:
        whole = -(-self.covers // 3)
        width = SMALLEST ** (jnp.maximum(index + 1 - whole, 0) / max(self.covers - whole, 1))
        return self.cover(problem, best.x, width.astype(best.x.dtype), key)

    def cover(self, problem: Landscape, centre: Array, width: Array, key: Array) -> Round[None]:
        """One cover of a region near `centre`, whose width is this share of the box's."""
        n, dtype = problem.size, centre.dtype
        corner = jnp.clip(to_units(problem, centre) - width / 2, 0, 1 - width)
        shift = jax.random.uniform(key, (1, n), dtype)
        cover = (_kronecker(self.starts * self.points_per_start, n).astype(dtype) + shift) % 1
        points = place(problem, corner[None, :] + width * cover)

        # The best of each group, unlike the best overall, do not all lie in one basin.
        winners = jnp.argmin(values_at(problem, points).reshape(self.starts, -1), axis=1)
        starts = points[winners + self.points_per_start * jnp.arange(self.starts)]
        ends, values, spent = jax.vmap(lambda x: descend(problem, x, LOCAL_STEPS))(starts)
        values = jnp.where(jnp.isfinite(values), values, jnp.inf)
        return Round(ends, values, len(points) + jnp.sum(spent))


def _kronecker(count: int, n: int) -> np.ndarray:
    """α holds the square roots of the first primes, which no whole numbers relate (Richtmyer)."""
    is_prime = np.ones(20 * n + 20, bool)
    for k in range(2, int(len(is_prime) ** 0.5) + 1):
        is_prime[k * k :: k] = False
    return np.outer(np.arange(count), np.sqrt(np.flatnonzero(is_prime)[2 : n + 2])) % 1
