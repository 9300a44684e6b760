"""What the constrained methods need of their linear algebra, and the dense way to supply it.

The Jacobian has a row for each of the problem's constraints, bounds included.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_course.core.problem import Problem
from jaxopt_course.core.tolerances import HALF_DIGITS
from jaxopt_course.linalg.null_space import NullSpace, null_space, orthonormalise
from jaxopt_course.linalg.products import Matrix, combine, diagonal_matrix, dot, finite_part, times


class Algebra(ABC):
    is_sparse: ClassVar[bool]

    def pinned(self, problem: Any) -> Any:
        """The unknowns that are known to have an equality to themselves."""
        return np.False_

    def pattern_fits(self, problem: Problem, x: Array, multipliers: Array) -> Array:
        """Whether the Jacobian and the Hessian that it computes at x are the true ones."""
        return jnp.bool(True)

    @abstractmethod
    def linearize(self, problem: Any, x: Array) -> tuple[Array, Array, Matrix]:
        """The problem's output, the cost's gradient and the Jacobian."""

    @abstractmethod
    def hessian(self, lagrangian: Any, x: Array) -> Matrix:
        """With zeros for any entries that are not finite."""

    @abstractmethod
    def fit_multipliers(self, problem: Any, jacobian: Any, slope: Array) -> Array:
        """Those of the equalities that explain the most of a slope."""

    @abstractmethod
    def barrier_factor(
        self,
        problem: Any,
        hessian: Any,
        jacobian: Any,
        stiffness: Array,
        first_shift: Array,
    ) -> Any:
        """A `Face` for the equalities, with each inequality as a spring of this stiffness."""

    @abstractmethod
    def active_factor(
        self, problem: Any, hessian: Any, jacobian: Any, is_active: Array, first_shift: float
    ) -> Any:
        """A `Face` for the active rows."""

    @abstractmethod
    def blank_barrier_factor(self, problem: Any, x: Array) -> Any:
        """Of the right shapes, for a loop to start from."""

    @abstractmethod
    def blank_active_parts(self, problem: Any, x: Array) -> tuple[Matrix, Matrix, Any]:
        """Likewise a Hessian, a Jacobian and a factor for the active rows."""


@dataclass(frozen=True)
class DenseAlgebra(Algebra):
    is_sparse: ClassVar[bool] = False

    def linearize(self, problem: Any, x: Array) -> tuple[Array, Array, Array]:
        output, columns = problem.first_order.transposed_jacobian(problem.output, x)
        identity = jnp.eye(problem.size, dtype=x.dtype)
        return output, columns[:, 0], problem.all_rows(columns[:, 1:].T, identity, -identity)

    def hessian(self, lagrangian: Any, x: Array) -> Matrix:
        return finite_part(lagrangian.hessian(x))

    def fit_multipliers(self, problem: Any, jacobian: Any, slope: Array) -> Array:
        basis, recipe = orthonormalise(jacobian[: problem.equalities], HALF_DIGITS(problem.eps))
        return combine(dot(basis, slope), recipe)

    def barrier_factor(
        self,
        problem: Any,
        hessian: Any,
        jacobian: Any,
        stiffness: Array,
        first_shift: Array,
    ) -> NullSpace:
        hessian += times(jacobian.T * stiffness[None, :], jacobian)
        hessian += diagonal_matrix(problem.is_frozen.astype(hessian.dtype))
        return null_space(hessian, jacobian[: problem.equalities], first_shift, problem.eps)

    def active_factor(
        self, problem: Any, hessian: Any, jacobian: Any, is_active: Array, first_shift: float
    ) -> NullSpace:
        rows = jnp.where(is_active[:, None], jacobian, 0)
        return null_space(hessian, rows, first_shift, problem.eps)

    def blank_barrier_factor(self, problem: Any, x: Array) -> NullSpace:
        return NullSpace.blank(x, problem.equalities)

    def blank_active_parts(self, problem: Any, x: Array) -> tuple[Matrix, Matrix, NullSpace]:
        rows = problem.is_equality.size
        hessian, jacobian = (jnp.zeros((m, x.size), x.dtype) for m in (x.size, rows))
        return hessian, jacobian, NullSpace.blank(x, rows)
