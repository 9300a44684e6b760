"""A sum of squares, f = ½‖r(x)‖², and the linear model r + Jp that its methods work with."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.derivatives import Modes
from jaxopt_course.core.flatten import as_vector
from jaxopt_course.core.limits import LARGEST_MATRIX
from jaxopt_course.core.method import Method
from jaxopt_course.core.objective import ROUNDINGS, Objective
from jaxopt_course.core.point import Point, largest_magnitude
from jaxopt_course.linalg.products import combine, dot, positive_or
from jaxopt_course.linalg.qr import compress, damped_least_squares


@dataclass(frozen=True, eq=False)
class SumOfSquares(Objective):
    """An objective whose output is the vector of residuals."""

    has_residuals: ClassVar[bool] = True

    @staticmethod
    def adapt(output: Any) -> tuple[Array, dict[str, Any]]:
        vector, residuals = as_vector(output, "residuals")
        return vector, {"residuals": residuals}

    def value(self, x: Array) -> Array:
        residuals = self.output(x)
        return dot(residuals, residuals) / 2


class LinearModel(NamedTuple):
    """J and r reduced by QR to n rows, with the columns of J scaled to unit length."""

    columns: Array
    residuals: Array
    lengths: Array  # Of the columns of J. Zero for an unknown that has no effect.

    def step(self, damping: Array) -> Array:
        """The p that minimises ‖r + Jp‖² + ‖damping·p‖²."""
        lengths = positive_or(self.lengths, 1)
        damping = positive_or(damping / lengths, 1)
        return -damped_least_squares(self.columns, self.residuals, damping) / lengths

    def decrease(self, step: Array) -> Array:
        """½‖r‖² − ½‖r + Jp‖²."""
        change = combine(step * self.lengths, self.columns)
        return -dot(change, self.residuals + change / 2)


class LeastSquaresMethod(Method):
    """A method whose points carry a `LinearModel`."""

    entry_point: ClassVar[str] = "least_squares"

    def check(self, objective: Objective) -> None:
        rows, unknowns = objective.traced.program.outputs[0].size, objective.size
        if max(rows, unknowns) * unknowns > 4 * LARGEST_MATRIX or unknowns**2 > LARGEST_MATRIX:
            raise ValueError(
                f"{rows:,} residuals in {unknowns:,} unknowns are too many for a dense Jacobian "
                f"(at most {4 * LARGEST_MATRIX:,} entries and {int(LARGEST_MATRIX**0.5):,} "
                "unknowns). Use `minimize` on the sum of squares, with the matrix-free "
                "method='newton-cg' or 'l-bfgs'."
            )

    def evaluate(self, objective: Objective, x: Array) -> Point:
        if objective.first_order == Modes(forward=False, reverse=False):
            objective.gradient(x)  # This raises an error that explains.
        residuals, columns = objective.first_order.transposed_jacobian(objective.output, x)
        value = dot(residuals, residuals) / 2
        gradient = dot(columns, residuals)
        # The sum of magnitudes keeps the squares in range, and R then gives the true lengths.
        sizes = dot(jnp.abs(columns), jnp.ones_like(residuals))
        scaled = columns * (1 / positive_or(sizes, 1))[:, None]
        factor, projected = compress(scaled, residuals, ROUNDINGS * objective.eps)
        lengths = jnp.sqrt(jnp.sum(factor**2, axis=1))
        model = LinearModel(factor / positive_or(lengths, 1)[:, None], projected, lengths * sizes)
        # A residual is a small difference of large terms, and carries their rounding.
        cancellation = objective.eps * jnp.sqrt(2 * value) * dot(model.lengths, jnp.abs(x))
        noise = objective.noise(value) + cancellation / residuals.size**0.5
        return Point(x, value, gradient, largest_magnitude(gradient), noise, model)
