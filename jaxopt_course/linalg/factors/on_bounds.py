"""A factor along active rows, in which the row of a bound just fixes its unknown."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.point import largest_magnitude
from jaxopt_course.core.tolerances import STABLE
from jaxopt_course.linalg.entries import only_rows, scaled
from jaxopt_course.linalg.factors.null_space import KKTFactor
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.products import Matrix, combine, dot


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OnBounds(KKTFactor):
    inner: KKTFactor  # In which the fixed unknowns are cut off from the rest.
    hessian: Matrix
    rows: Matrix
    slopes: Array  # Of each unknown's lower and upper row, or zero where that is not active.

    @classmethod
    def of(
        cls,
        hessian: Matrix,
        rows: Matrix,
        slopes: Array,
        is_active: Array,
        factor: Callable[[Matrix, Matrix, Array], KKTFactor],
    ) -> "OnBounds":
        """`factor` takes a Hessian, the rows, and a diagonal to add to that Hessian."""
        rows, free = only_rows(rows, is_active), jnp.all(slopes == 0, axis=0).astype(slopes.dtype)
        inner = factor(scaled(hessian, free, free), scaled(rows, None, free), 1 - free)
        return cls(jnp.ones_like(free), inner, hessian, rows, slopes)

    @property
    def shift(self) -> Array:
        return self.inner.shift

    def step(self, g: Array, c: Array) -> tuple[Array, Array]:
        """c and the multipliers cover the rows, and then any lower and upper bounds."""
        (m, n), g = self.rows.shape, self.unit * g
        inverse = jnp.where(self.slopes == 0, 0, 1 / self.slopes)
        to_bounds = -jnp.sum(
            inverse * jnp.pad(c[m:], (0, m + 2 * n - len(c))).reshape(2, n), axis=0
        )
        pushed = self._free(g + dot(self.hessian, to_bounds))
        p, y = self.inner.step(pushed, c[:m] + dot(self.rows, to_bounds))
        p += to_bounds
        force = g + dot(self.hessian, p) + self.shift * p - combine(y, self.rows)
        return self.unit * p, jnp.append(y, inverse * force[None, :])[: len(c)]

    def is_definite(self, eps: float) -> Array:
        """The regularisation lets a singular matrix pass, but that cannot meet a generic force."""
        force = self._free(generic_vector(self.unit))
        p, y = self.inner.step(-force, jnp.zeros(self.rows.shape[0], force.dtype))
        left = self._free(dot(self.hessian, p) - combine(y, self.rows)) - force
        return (self.shift == 0) & (largest_magnitude(left) <= STABLE / len(force) ** 0.5)

    def is_singular(self, eps: float) -> Array:
        return ~self.is_definite(eps)

    def _free(self, v: Array) -> Array:
        return jnp.where(jnp.any(self.slopes != 0, axis=0), 0, v)

    def _within(self, v: Array) -> Array:
        return self.inner.solve(self._free(v))
