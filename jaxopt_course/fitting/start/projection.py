"""Variable projection (Golub and Pereyra, with Kaufman's Jacobian), for a rough and quick fit.

The parameters that enter linearly are solved for at every point, so only the others are searched.
That also straightens the valleys in which an amplitude has to follow a rate.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_course.core.tolerances import ROUNDINGS
from jaxopt_course.fitting.residuals import SumOfSquares
from jaxopt_course.linalg.factors.cholesky import inverse_factor
from jaxopt_course.linalg.products import combine, dot, finite_part, norm, positive_or


class Projected(NamedTuple):
    x: Array
    cost: Array  # At its worst. It is infinite where it is not defined.
    rounding: Array  # How much of that is an allowance for the rounding of x.
    gram: Array  # Of the projected Jacobian's columns, at unit length.
    slope: Array
    lengths: Array
    roots: Array | None  # Of the weights that a loss gives the residuals.


@dataclass(frozen=True)
class Separable:
    squares: SumOfSquares
    is_linear: np.ndarray
    stride: int  # Only every so many residuals count. XLA then skips the others if it can.

    def residuals(self, x: Array) -> Array:
        return self.squares.output(x)[:: self.stride]

    def evaluate(self, x: Array, roots: Array | None) -> Projected:
        """The best point that has the nonlinear parameters of x, for these weights."""
        squares, basis, x = self.squares, None, self.squares.project(x)
        if self.is_linear.any():
            x, basis = self.solve_linear_part(x, roots)
        residuals, columns = self._columns(x, ~self.is_linear, roots)
        # Among huge phases, say, rounding makes some fit look better than the true one.
        rounding = squares.eps * norm(residuals) * dot(norm(columns), jnp.abs(x[~self.is_linear]))
        if basis is not None:
            columns -= _overlaps(_overlaps(columns, basis), basis.T)
        if squares.bounded:
            slopes = combine(dot(columns, residuals), self._axes(~self.is_linear))
            columns = jnp.where(squares.is_free(x, slopes)[~self.is_linear, None], columns, 0)
        lengths = positive_or(norm(columns), 1)
        columns /= lengths[:, None]
        cost = squares.value(x) if squares.has_loss else dot(residuals, residuals) / 2
        if squares.has_loss:
            roots = jnp.sqrt(jnp.maximum(squares.weighting(x).weights, 0))
        cost = jnp.where(jnp.isfinite(cost + rounding + jnp.sum(x)), cost + rounding, jnp.inf)
        return Projected(
            x, cost, rounding, _overlaps(columns, columns), dot(columns, residuals), lengths, roots
        )

    def step(self, point: Projected, damping: Array) -> Array:
        """Where Levenberg-Marquardt goes next."""
        root = self._inverse_root(point.gram, damping)
        step = -combine(dot(root, point.slope), root) / point.lengths
        return self.squares.project(
            point.x + combine(finite_part(step), self._axes(~self.is_linear))
        )

    def solve_linear_part(self, x: Array, roots: Array | None) -> tuple[Array, Array]:
        """The point, and orthonormal rows that span what the linear parameters can do there."""
        x = self.squares.project(jnp.where(self.is_linear, 0, x))
        residuals, columns = self._columns(x, self.is_linear, roots)
        lengths, is_free = positive_or(norm(columns), 1), jnp.ones(len(columns), bool)
        # Those that the first pass takes to a bound stay there in a second.
        for _ in range(1 + self.squares.bounded):
            units = columns * (is_free / lengths)[:, None]
            root = self._inverse_root(_overlaps(units, units), 0.0)
            basis = _overlaps(root, units.T)
            step = -combine(dot(basis, residuals), root) / lengths
            wanted = x + combine(step, self._axes(self.is_linear))
            old, x = x, self.squares.project(wanted)
            residuals += combine((x - old)[self.is_linear], columns)
            is_free = (x == wanted)[self.is_linear]
        return x, basis

    def _axes(self, chosen: np.ndarray) -> Array:
        return jnp.asarray(np.eye(len(chosen))[chosen], self.squares.dtype)

    def _columns(self, x: Array, chosen: np.ndarray, roots: Array | None) -> tuple[Array, Array]:
        residuals, push = self.squares.first_order.linearize(self.residuals, x)
        columns = finite_part(jax.vmap(push)(self._axes(chosen)))
        return (residuals, columns) if roots is None else (roots * residuals, roots[None] * columns)

    def _inverse_root(self, gram: Array, damping: Array | float) -> Array:
        shift = damping + ROUNDINGS * self.squares.eps
        return inverse_factor(gram + shift * jnp.eye(len(gram), dtype=gram.dtype))[0]


def _overlaps(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b.T, precision=jax.lax.Precision.HIGHEST)
