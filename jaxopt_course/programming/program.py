"""A linear or quadratic program as the user gave it, which is how its answer is reported."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_course.constrained.problem import Constrained
from jaxopt_course.core.bounds import Box
from jaxopt_course.core.method import Method
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.linalg.products import dot
from jaxopt_course.linalg.sparse.matrix import Sparse
from jaxopt_course.programming.sparse_algebra import GivenAlgebra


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


@dataclass(frozen=True, eq=False)
class QuadraticProgram(Constrained):
    """Its data ends with the coefficients, of a sparse matrix only the values, and the bounds."""

    integers: tuple[bool, ...] = ()
    fixed_at: Array | None = None  # A small change in the data leaves the integers where they are.

    @property
    def key(self) -> Hashable:
        return self.integers, self.algebra

    @property
    def coefficients(self) -> Coefficients:
        own = self.data[self.traced.captured_count : -2]
        given = Coefficients(*[None, *own][-len(Coefficients._fields) :])
        if not isinstance(self.algebra, GivenAlgebra):
            return given
        matrices = zip((given.P, given.A_eq, given.A_ub), self.algebra.patterns, strict=True)
        P, A_eq, A_ub = (pattern and Sparse(values, pattern) for values, pattern in matrices)
        return given._replace(P=P, A_eq=A_eq, A_ub=A_ub)

    @property
    def is_integer(self) -> np.ndarray:
        return np.array(self.integers or [False] * self.size)

    @property
    def box(self) -> Box:
        if self.fixed_at is None:
            return super().box
        return Box(*(jnp.where(self.is_integer, self.fixed_at, side) for side in super().box))

    def at_solution(self, x: Array) -> Self:
        return replace(self, fixed_at=lax.stop_gradient(x)) if self.integers else self


class ProgramMethod(Method):
    """It works on the scaled program, and its memory has a `claim`. Only x's cost is evaluated."""

    entry_point: ClassVar[str] = "linprog"

    def evaluate(self, problem: Any, x: Array) -> Point:
        return problem.evaluate_value(x)._replace(dual=jnp.zeros(problem.is_equality.size, x.dtype))

    def init(self, problem: Problem, start: Point) -> Any:
        raise TypeError("A method for programs starts from `restart`, with the scaled program.")
