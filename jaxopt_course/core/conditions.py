"""What a family of problems states about its solutions.

A minimum, a fit, a root, a fixed point, a KKT point and a proximal fixed point are all zeros of
some F(z), where z is x followed by any multipliers. A family states F, and how to solve with its
Jacobian. The test of regularity and the derivative of a solution are written once, in those terms.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, Generic, TypeVar

from jax import Array

from jaxopt_course.core.problem import Problem

P = TypeVar("P", bound=Problem)


class Factor(ABC):
    """A square matrix A, in a form that is quick to solve with."""

    @abstractmethod
    def solve(self, b: Array) -> Array:
        """A⁻¹b."""

    def solve_transposed(self, b: Array) -> Array:
        """A⁻ᵀb. A matrix that is not symmetric overrides this."""
        return self.solve(b)

    def solve_roughly(self, b: Array) -> Array:
        """A⁻¹b to a few digits. It need not check that there is a solution."""
        return self.solve(b)


class Conditions(ABC, Generic[P]):
    """The equations F(z) = 0 that a solution meets. By default F is the gradient of the cost."""

    is_symmetric: ClassVar[bool] = True  # Whether the Jacobian of F is.
    needs_regularity_test: ClassVar[bool] = True  # It is needless if the factor fails by itself.

    def residual(self, problem: P, z: Array, /) -> Array:
        """F."""
        return problem.gradient(z)

    def stationary_value(self, problem: P, z: Array, /) -> Array:
        """A function that equals the cost at a solution, and is level there in all of z."""
        return problem.value(z)

    @abstractmethod
    def linearize(self, problem: P, z: Array, /) -> tuple[Callable[[Array], Array], Factor]:
        """The product with the Jacobian of F, which is differentiable, and a factor, which is not.

        The factor's solutions may be NaN where the Jacobian is singular.
        """
