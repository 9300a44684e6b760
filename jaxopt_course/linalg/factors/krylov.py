"""A symmetric operator that is solved with by conjugate gradients, from its products alone."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.trees import select
from jaxopt_course.linalg.conjugate_gradients import Solution, conjugate_gradients
from jaxopt_course.linalg.factors.factor import SymmetricFactor
from jaxopt_course.linalg.magnitudes import in_sizes
from jaxopt_course.linalg.products import LinearMap, Operator, dot, finite_part


@dataclass(frozen=True)
class Krylov(SymmetricFactor):
    """Of A + shift·diag(scale²). The shift may differ from one unknown to the next."""

    operator: Operator
    scale: Array
    shift: Array
    rtol: float
    most_products: int
    precondition: LinearMap = lambda residual: residual  # In the scaled unknowns.

    def iterate(self, b: Array) -> Solution:
        """The outcome of conjugate gradients in the scaled unknowns."""

        def scaled(v: Array) -> Array:
            return dot(self.operator, v / self.scale) / self.scale + self.shift * v

        return conjugate_gradients(
            scaled, b, self.rtol, self.most_products, None, self.precondition
        )

    def solve(self, b: Array) -> Array:
        """As nearly as the products allow."""
        return self.iterate(b / self.scale).x / self.scale

    def is_definite(self, eps: float) -> Array:
        """Products can show that an operator is not definite, but never that it is."""
        return jnp.bool(False)

    def weakest(self, start: Array, sizes: Array) -> Array:
        return self.direction_in(self.iterate(start), sizes)

    def direction_in(self, found: Solution, sizes: Array) -> Array:
        """The weakest direction that an iteration has shown."""
        direction = select(found.indefinite, found.direction, found.x) / self.scale
        return finite_part(in_sizes(direction, sizes))
