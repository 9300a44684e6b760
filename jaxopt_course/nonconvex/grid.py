"""Grid search: evaluate the cost at evenly spaced points, a chunk at a time.

The work is the number of points on an axis to the power n, so it suits only a few unknowns.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.point import Point
from jaxopt_course.core.settings import require_count
from jaxopt_course.nonconvex.box import place, values_at
from jaxopt_course.nonconvex.problem import Landscape
from jaxopt_course.nonconvex.search import Round, RoundsMethod

USUAL_TOTAL, LARGEST_TOTAL = 10**6, 10**9
CHUNK = 2**12


@dataclass(frozen=True, kw_only=True)
class Grid(RoundsMethod[None]):
    """Evenly spaced points, the bounds included.

    Args:
        points: How many on each axis. The default makes about a million in all, with at least
            three on an axis.
        refine: Whether to go on from the best of them to a local minimum.
    """

    points: int | None = None
    refine: bool = True

    def __post_init__(self) -> None:
        if self.points is not None:
            require_count("points", self.points, 2)

    @property
    def polishes(self) -> bool:
        return self.refine

    def _per_axis(self, unknowns: int) -> int:
        return self.points or max(round(USUAL_TOTAL ** (1 / unknowns)), 3)

    def check(self, problem: Landscape) -> None:
        n, points = problem.size, self._per_axis(problem.size)
        if n > 64 or points**n > LARGEST_TOTAL:
            total = f" = {points**n:,}" if n <= 64 else ""
            raise ValueError(
                f"The grid would have {points}^{n}{total} points, and the limit is "
                f"{LARGEST_TOTAL:,}. Use fewer `points`, or method='coverings'."
            )

    def count_rounds(self, unknowns: int) -> int:
        return -(-(self._per_axis(unknowns) ** min(unknowns, 64)) // CHUNK)

    def explore(
        self, problem: Landscape, best: Point, index: Array, key: Array, memory: None
    ) -> Round[None]:
        n, per_axis = problem.size, self._per_axis(problem.size)
        size = min(CHUNK, per_axis**n)
        numbers = jnp.minimum(index * size + jnp.arange(size, dtype=jnp.int32), per_axis**n - 1)
        digits = jnp.stack([numbers // per_axis**k % per_axis for k in range(n)], axis=1)
        points = place(problem, digits.astype(best.x.dtype) / (per_axis - 1))
        return Round(points, values_at(problem, points), size)
