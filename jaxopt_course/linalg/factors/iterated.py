"""An operator that is solved with by an iteration, to all the digits that it can give."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.conditions import Factor
from jaxopt_course.core.tolerances import HALF_DIGITS, ITERATED, LOOSE
from jaxopt_course.linalg.products import LinearMap, Products, norm


@dataclass(frozen=True)
class Iterated(Factor):
    """A solution is NaN if its true residual is not small, whatever the iteration claims."""

    operator: Products
    iterate: Callable[[LinearMap, Array, float], Array]  # From A, b and a relative tolerance.
    eps: float

    def solve(self, b: Array) -> Array:
        return self._checked(self.operator.push, b)

    def solve_transposed(self, b: Array) -> Array:
        return self._checked(self.operator.pull, b)

    def solve_roughly(self, b: Array) -> Array:
        return self.iterate(self.operator.push, b, HALF_DIGITS(self.eps))

    def _checked(self, apply: LinearMap, b: Array) -> Array:
        x = self.iterate(apply, b, ITERATED(self.eps))
        return jnp.where(norm(apply(x) - b) <= LOOSE(self.eps) * norm(b), x, jnp.nan)
