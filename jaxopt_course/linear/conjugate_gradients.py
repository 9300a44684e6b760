"""Conjugate gradients: conjugate directions made from the residuals.

Each new residual is already conjugate to every earlier direction but the last, so Gram-Schmidt
has one term and nothing need be stored. The error shrinks by (√κ − 1)/(√κ + 1) a step, where κ
is the condition number of A after preconditioning.
"""

from dataclasses import dataclass

from jax import Array

from jaxopt_course.linear.descent import Direction, LinearMethod, Residual, downhill
from jaxopt_course.linear.system import LinearSystem


@dataclass(frozen=True)
class ConjugateGradients(LinearMethod[None]):
    """d₊ = z₊ + β·d, with β = r₊ᵀz₊ / rᵀz, where z is the preconditioned residual."""

    def first_direction(self, system: LinearSystem, residual: Residual) -> Direction[None]:
        return downhill(system, residual)

    def next_direction(
        self, system: LinearSystem, residual: Residual, last: Direction[None], product: Array
    ) -> Direction[None]:
        z, overlap, _ = downhill(system, residual)
        return Direction(z + overlap / last.overlap * last.vector, overlap)
