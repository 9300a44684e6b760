"""A sparse Jacobian from a few coloured passes, and steps from a sparse factorisation."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_course.core.point import Point
from jaxopt_course.fitting.residuals import Jacobian, SumOfSquares
from jaxopt_course.fitting.sparse.normal_equations import NormalEquations
from jaxopt_course.fitting.sparse.pattern import Pattern
from jaxopt_course.linalg.products import positive_or


class Entries(NamedTuple):
    values: Array  # Row by row.
    lengths: Array


class Direct(Jacobian):
    def __init__(self, pattern: Pattern, colours: np.ndarray) -> None:
        self.pattern, self.colours = pattern, colours
        self.rows = np.repeat(np.arange(pattern.shape[0], dtype=np.int32), np.diff(pattern.indptr))
        self.columns = pattern.indices.astype(np.int32)
        self.normal = NormalEquations(pattern)

    def linearize(self, squares: SumOfSquares, x: Array) -> tuple[Array, Array, Entries]:
        function = squares.weighted(x)
        residuals, push = squares.first_order.linearize(function, x)
        # One pass at a time keeps memory in proportion to the residuals.
        passes = lax.map(
            lambda c: push((self.colours == c).astype(x.dtype)), jnp.arange(self.colours.max() + 1)
        )
        values = passes[self.colours[self.columns], self.rows]
        largest = positive_or(jnp.max(jnp.abs(values)), 1)
        lengths = largest * jnp.sqrt(self._by_column((values / largest) ** 2, x))
        # The gradient comes from the function, so a wrong pattern cannot fake a solution.
        return residuals, squares.gradient(x), Entries(values, lengths)

    def step(self, squares: SumOfSquares, point: Point, damping: Array) -> Array:
        return self._solver(point.model, damping)(-point.gradient)

    def preconditioner(self, squares: SumOfSquares, x: Array) -> Callable[[Array], Array]:
        model = self.linearize(squares, x)[2]
        return self._solver(model, squares.eps * model.lengths)

    def _solver(self, model: Entries, damping: Array) -> Callable[[Array], Array]:
        scale = positive_or(jnp.hypot(model.lengths, damping), 1)
        values = model.values / scale[self.columns]
        damping = jnp.where(model.lengths > 0, damping / scale, 1)

        def solve(b: Array) -> Array:
            arguments = values, damping, b / scale
            return (
                jax.pure_callback(self.normal.solve, b, *arguments, vmap_method="sequential")
                / scale
            )

        return solve

    def _by_column(self, values: Array, like: Array) -> Array:
        return jnp.zeros_like(like).at[self.columns].add(values)
