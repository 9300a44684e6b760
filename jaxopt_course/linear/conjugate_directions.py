"""Conjugate directions: the coordinate axes, made conjugate by Gram-Schmidt.

If dᵢᵀAdⱼ = 0 for i ≠ j, a step along one direction never spoils the minimum along another, so n
steps solve the system. The price is that all the directions are kept.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.limits import require_dense
from jaxopt_course.core.method import Start, State
from jaxopt_course.core.trees import with_row
from jaxopt_course.linalg.products import combine, dot
from jaxopt_course.linear.descent import Direction, LinearMethod, Progress, Residual
from jaxopt_course.linear.system import LinearSystem


class Basis(NamedTuple):
    directions: Array
    shadows: Array  # Ad / dᵀAd for each direction.
    roots: Array  # The square roots of A's diagonal, so far.
    axis: Array  # The one that the pending direction is made from.
    is_backward: Array  # Whether the axes are counted from the last.


class Refinement(Protocol):
    first: Array  # The residual when the method last started, or zero if it has not yet.


@dataclass(frozen=True)
class ConjugateDirections(LinearMethod[Basis]):
    """dₖ = eₖ − Σⱼ (eₖᵀAdⱼ / dⱼᵀAdⱼ)·dⱼ."""

    def check(self, problem: LinearSystem) -> None:
        require_dense("conjugate-directions", problem.size, instead="cg")
        if problem.is_preconditioned:
            raise ValueError("'conjugate-directions' takes no `preconditioner`. Use method='cg'.")

    def default_steps(self, unknowns: int) -> int:
        return 10 * unknowns

    def first_direction(self, system: LinearSystem, residual: Residual) -> Direction[Basis]:
        rows = jnp.zeros((system.size, system.size), residual.vector.dtype)
        return _along_axis(Basis(rows, rows, rows[0], jnp.int32(0), jnp.bool(False)), residual)

    def first_state(
        self, problem: LinearSystem, start: Start[Refinement]
    ) -> State[Progress[Basis]]:
        """If A is singular, the first axes can make a poor basis. A refinement uses the last."""
        state = self.init(problem, start.point)
        progress = state.memory
        basis = progress.memory._replace(is_backward=start.watch.first > 0)
        direction, overlap, _ = _along_axis(basis, progress.residual)
        return state._replace(
            trial=direction, memory=progress._replace(overlap=overlap, memory=basis)
        )

    def next_direction(
        self, system: LinearSystem, residual: Residual, last: Direction[Basis], product: Array
    ) -> Direction[Basis]:
        basis, curvature = last.memory, dot(last.vector, product)
        k, is_kept = basis.axis, self.judge(last, curvature)[0]
        shadow = jnp.where(is_kept, product / curvature, 0)
        basis = Basis(
            with_row(basis.directions, k, last.vector),
            with_row(basis.shadows, k, shadow),
            # This builds the diagonal of A = LDLᵀ, one term at a time.
            jnp.sqrt(basis.roots**2 + shadow * product),
            k + 1,
            basis.is_backward,
        )
        return _along_axis(basis, residual)

    def judge(self, last: Direction[Basis], curvature: Array) -> tuple[Array, Array]:
        """A semi-definite A has directions whose curvature is rounding. They are skipped."""
        eps = jnp.finfo(curvature.dtype).eps
        rounding = 4 * eps * jnp.sum((last.vector * last.memory.roots) ** 2)
        return curvature > rounding, ~(curvature >= -rounding)

    def is_spent(self, direction: Direction[Basis]) -> Array:
        return direction.memory.axis >= direction.vector.size


def _along_axis(basis: Basis, residual: Residual) -> Direction[Basis]:
    axis = (jnp.arange(len(basis.roots)) == basis.axis).astype(basis.roots.dtype)
    axis = jnp.where(basis.is_backward, axis[::-1], axis)
    direction = axis - combine(dot(basis.shadows, axis), basis.directions)
    return Direction(direction, dot(direction, residual.vector), basis)
