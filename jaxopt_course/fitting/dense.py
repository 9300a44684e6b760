"""A dense Jacobian, reduced by QR to a square one."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.limits import LARGEST_MATRIX
from jaxopt_course.core.point import Point
from jaxopt_course.core.tolerances import ROUNDINGS
from jaxopt_course.fitting.residuals import Jacobian, SumOfSquares
from jaxopt_course.linalg.products import combine, dot, positive_or
from jaxopt_course.linalg.qr import Factor, compress, damped_least_squares


@dataclass(frozen=True)
class Dense(Jacobian):
    @staticmethod
    def fits(squares: SumOfSquares) -> bool:
        return max(squares.rows, squares.size) * squares.size <= LARGEST_MATRIX

    def linearize(self, squares: SumOfSquares, x: Array) -> tuple[Array, Array, Factor]:
        residuals, columns = squares.first_order.transposed_jacobian(squares.weighted(x), x)
        model = compress(columns, residuals, ROUNDINGS * squares.eps)
        return residuals, dot(columns, residuals), model

    def step(self, squares: SumOfSquares, point: Point, damping: Array) -> Array:
        columns, residuals, lengths = point.jacobian
        lengths = positive_or(lengths, 1)
        return (
            -damped_least_squares(columns, residuals, positive_or(damping / lengths, 1)) / lengths
        )

    def decrease(self, squares: SumOfSquares, point: Point, step: Array) -> Array:
        change = combine(step * point.jacobian.lengths, point.jacobian.columns)
        return -dot(change, point.jacobian.residuals + change / 2)

    def model_is_level(self, point: Point) -> Array:
        columns, residuals, lengths = point.jacobian
        has_full_rank = jnp.sum(jnp.any(columns != 0, axis=0)) >= jnp.sum(lengths > 0)
        return has_full_rank & (dot(residuals, residuals) / 2 <= point.noise)
