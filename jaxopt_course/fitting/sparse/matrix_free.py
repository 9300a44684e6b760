"""A Jacobian that is never formed. Conjugate gradients needs only products with it."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.point import Point
from jaxopt_course.fitting.residuals import Jacobian, SumOfSquares
from jaxopt_course.linalg.conjugate_gradients import conjugate_gradients
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.products import positive_or

# Products with Jᵀ that estimate the lengths of its columns, which precondition the solve.
PROBES = 16
# The solve cuts its residual by this factor, in at most so many products.
FORCING, MOST_PRODUCTS = 1e-4, 5_000


class Estimate(NamedTuple):
    lengths: Array


@dataclass(frozen=True)
class MatrixFree(Jacobian):
    def linearize(self, squares: SumOfSquares, x: Array) -> tuple[Array, Array, Estimate]:
        residuals, pull = jax.vjp(squares.weighted(x), x)

        def add_probe(k: Array, lengths: Array) -> Array:
            signs = jnp.sign(generic_vector(residuals, k))
            return jnp.hypot(lengths, pull(signs)[0] / PROBES**0.5)

        lengths = lax.fori_loop(0, PROBES, add_probe, jnp.zeros_like(x))
        return residuals, pull(residuals)[0], Estimate(lengths)

    def step(self, squares: SumOfSquares, point: Point, damping: Array) -> Array:
        function = squares.weighted(point.x)
        push, pull = (
            squares.first_order.linearize(function, point.x)[1],
            jax.vjp(function, point.x)[1],
        )
        scale = positive_or(jnp.hypot(point.jacobian.lengths, damping), 1)

        def normal(v: Array) -> Array:
            return pull(push(v / scale))[0] / scale + (damping / scale) ** 2 * v

        return (
            conjugate_gradients(normal, -point.gradient / scale, FORCING, MOST_PRODUCTS).x / scale
        )
