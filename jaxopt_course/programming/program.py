"""A linear or quadratic program as the user gave it, which is how its answer is reported."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_course.constrained.problem import Constrained
from jaxopt_course.core.bounds import Box
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import STATIC
from jaxopt_course.linalg.entries import scaled
from jaxopt_course.linalg.products import Matrix, Operator, dot
from jaxopt_course.linalg.sparse.matrix import Sparse


class Coefficients(NamedTuple):
    """Minimise ½xᵀPx + qᵀx subject to A_eq·x = b_eq and A_ub·x ≤ b_ub. P is None if linear."""

    P: Any
    q: Any
    A_eq: Any
    b_eq: Any
    A_ub: Any
    b_ub: Any


@jax.jit
def cost_and_constraints(x: Array, given: Coefficients) -> tuple[Array, Any, Any]:
    cost = dot(given.q, x) if given.P is None else dot(given.q + dot(given.P, x) / 2, x)
    room = jnp.where(given.b_ub == jnp.inf, 1, given.b_ub - dot(given.A_ub, x))
    return (
        cost,
        dot(given.A_eq, x) - given.b_eq if given.b_eq.size else None,
        room if room.size else None,
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class QuadraticProgram(Constrained):
    """Its function is `cost_and_constraints`. A linear program is one with no P."""

    structure: Any = field(metadata=STATIC)  # Of the `Coefficients`.
    integers: tuple[bool, ...] = field(default=(), metadata=STATIC)
    fixed_at: Array | None = None  # A small change in the data leaves the integers where they are.

    @property
    def coefficients(self) -> Coefficients:
        return jax.tree.unflatten(self.structure, self.function.arguments)

    @property
    def is_integer(self) -> np.ndarray:
        return np.array(self.integers or [False] * self.size)

    @property
    def box(self) -> Box:
        if self.fixed_at is None:
            return super().box
        return Box(*(jnp.where(self.is_integer, self.fixed_at, side) for side in super().box))

    def stacked(self, A_eq: Matrix, A_ub: Matrix) -> Matrix:
        if self.system and isinstance(A_eq, Sparse) and isinstance(A_ub, Sparse):
            return Sparse(jnp.append(A_eq.values, A_ub.values), self.system.jacobian)
        return jnp.concatenate([jnp.asarray(A_eq), jnp.asarray(A_ub)])

    def linearize(self, x: Array) -> tuple[Array, Array, Array, Operator]:
        """Sparse matrices are their own derivatives."""
        if self.system is None:
            return super().linearize(x)
        given, output = self.coefficients, self.output(x)
        room = scaled(given.A_ub, -(given.b_ub < np.inf).astype(x.dtype), None)
        gradient = given.q if given.P is None else given.q + dot(given.P, x)
        return output[0], gradient, output[1:], self.stacked(given.A_eq, room)

    def curvature(self, point: Point) -> Matrix:
        if self.system is None:
            return super().curvature(point)
        return self.coefficients.P or self.system.hessian.zeros(self.dtype)

    def at_solution(self, x: Array) -> Self:
        return replace(self, fixed_at=lax.stop_gradient(x)) if self.integers else self
