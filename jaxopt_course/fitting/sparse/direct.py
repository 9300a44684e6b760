"""A sparse Jacobian from a few coloured passes, and steps from a sparse factorisation."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.point import Point
from jaxopt_course.fitting.residuals import Jacobian, SumOfSquares
from jaxopt_course.linalg.products import dot, positive_or
from jaxopt_course.linalg.sparse.colouring import Colouring
from jaxopt_course.linalg.sparse.matrix import Sparse
from jaxopt_course.linalg.sparse.normal_equations import NormalEquations


class Entries(NamedTuple):
    jacobian: Sparse
    lengths: Array


class Direct(Jacobian):
    colouring: Colouring

    def __init__(self, colouring: Colouring) -> None:
        self.colouring, self.normal = colouring, NormalEquations(colouring)

    def linearize(self, squares: SumOfSquares, x: Array) -> tuple[Array, Array, Entries]:
        residuals, push, pull = squares.first_order.both_ways(squares.weighted(x), x)
        jacobian = self.colouring.evaluate(push, pull, x.dtype)
        largest = positive_or(jnp.max(jnp.abs(jacobian.values), initial=0), 1)
        lengths = largest * jnp.sqrt(jacobian.reduced((jacobian.values / largest) ** 2, 0))
        return residuals, pull(residuals), Entries(jacobian, lengths)

    def step(self, squares: SumOfSquares, point: Point, damping: Array) -> Array:
        return self.normal.solver(point.jacobian.jacobian, point.jacobian.lengths, damping)(
            -point.gradient
        )

    def decrease(self, squares: SumOfSquares, point: Point, step: Array) -> Array:
        change = dot(point.jacobian.jacobian, step)
        return -dot(point.gradient, step) - dot(change, change) / 2

    def preconditioner(self, squares: SumOfSquares, x: Array) -> Callable[[Array], Array]:
        model = self.linearize(squares, x)[2]
        return self.normal.solver(*model, squares.eps * model.lengths)
