"""Steepest descent on a quadratic: d = r, so α = rᵀr / rᵀAr.

The error shrinks by (κ − 1)/(κ + 1) a step, where κ is the condition number of A.
"""

from dataclasses import dataclass

from jax import Array

from jaxopt_course.linear.descent import Direction, LinearMethod, Residual, downhill
from jaxopt_course.linear.system import LinearSystem


@dataclass(frozen=True)
class SteepestDescent(LinearMethod[None]):
    def default_steps(self, unknowns: int) -> int:
        return 100_000

    def first_direction(self, system: LinearSystem, residual: Residual) -> Direction[None]:
        return downhill(system, residual)

    def next_direction(
        self, system: LinearSystem, residual: Residual, last: Direction[None], product: Array
    ) -> Direction[None]:
        return downhill(system, residual)
