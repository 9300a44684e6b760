"""Minimising ½pᵀHp + gᵀp subject to Ap = −c, by the null-space method.

Gram-Schmidt with pivoting gives an orthonormal basis Q for the rows of A, and leaves out those
that depend on others. The constraints fix the part of p along Q. The rest minimises the model on
the null space, where H has to be positive definite. That is the same as the KKT matrix having the
right inertia, and H is shifted by a multiple of the identity until it holds.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.point import largest_magnitude
from jaxopt_course.core.tolerances import HOPELESS, TIGHT
from jaxopt_course.core.trees import with_row
from jaxopt_course.linalg.factors.cholesky import inverse_factor, least_shift
from jaxopt_course.linalg.factors.factor import SymmetricFactor
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.products import (
    combine,
    diagonal,
    diagonal_matrix,
    dot,
    norm,
    positive_or,
    times,
)

# A shift that is too small is multiplied by this.
GROWTH = 6
# In scaling the unknowns, no diagonal entry of H counts as less than this (if any is above one).
SOFTEST = 1e-2
INVERSE_ITERATIONS, PURIFYING_ITERATIONS = 40, 3


@dataclass(frozen=True)
class KKTFactor(SymmetricFactor):
    """That of a Hessian along linear constraints. It works in the unknowns over their `unit`."""

    unit: Array

    @abstractmethod
    def step(self, g: Array, c: Array) -> tuple[Array, Array]:
        """The p with Ap = −c and its multipliers y, with Hp + g = Aᵀy."""

    @abstractmethod
    def is_singular(self, eps: float) -> Array:
        """Whether some curvature along the constraints is negative, or as small as rounding."""

    @abstractmethod
    def _within(self, v: Array) -> Array:
        """The move that a force makes along the constraints, in the units."""

    @property
    def metric(self) -> Array:
        """The diagonal that the shift multiplies."""
        return jnp.ones_like(self.unit)

    @property
    def scale(self) -> Array:
        return 1 / self.unit

    def in_units(self, unit: Array) -> Self:
        """The same, for the matrices from before they were scaled by these units."""
        return replace(self, unit=self.unit * unit)

    def solve(self, b: Array) -> Array:
        return self.unit * self._within(self.unit * b)

    def weakest(self, start: Array, sizes: Array) -> Array:
        return sizes * self._iterate(start, INVERSE_ITERATIONS)

    def weak(self) -> Array:
        """After one iteration: a mixture of all directions, led by the weak ones."""
        return self._iterate(generic_vector(self.unit), 1)

    def softest_descent(self, g: Array) -> Array:
        """The part of Newton's step along the flattest directions, with a largest entry of one."""
        return self._iterate(-self.unit * g / self.metric, PURIFYING_ITERATIONS)

    def _iterate(self, v: Array, iterations: int) -> Array:
        def iterate(_: Array, v: Array) -> Array:
            v = self._within(self.metric * v)
            return v / positive_or(largest_magnitude(v), 1)

        v = lax.fori_loop(0, iterations, iterate, v)
        return self.unit * v / positive_or(largest_magnitude(self.unit * v), 1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NullSpace(KKTFactor):
    hessian: Array  # With the shift.
    basis: Array  # Q, with rows of zeros beyond the rank.
    recipe: Array  # T, with Q = TA.
    inverse: Array  # Of the Cholesky factor on the null space.
    shift: Array
    weights: Array  # The diagonal that the shift multiplies.

    @classmethod
    def blank(cls, x: Array, rows: int) -> "NullSpace":
        """Of the right shapes, for a loop to start from."""
        square, rank = jnp.zeros((x.size, x.size), x.dtype), min(rows, x.size)
        recipe = jnp.zeros((rank, rows), x.dtype)
        return cls(square[0], square, square[:rank], recipe, square, square[0, 0], square[0])

    @property
    def metric(self) -> Array:
        return self.weights

    def step(self, g: Array, c: Array) -> tuple[Array, Array]:
        g = self.unit * g
        normal = -combine(dot(self.recipe, c), self.basis)
        step = normal - self._within(g + dot(self.hessian, normal))
        return self.unit * step, combine(dot(self.basis, g + dot(self.hessian, step)), self.recipe)

    def _iterate(self, v: Array, iterations: int) -> Array:
        is_full = jnp.sum(self.basis**2) > len(v) - 0.5
        return jnp.where(is_full, 0, super()._iterate(v, iterations))

    def is_definite(self, eps: float) -> Array:
        return self.shift == 0

    def is_singular(self, eps: float) -> Array:
        doubtful = 8 * least_shift(len(self.unit), eps)
        return (self.shift > 0) | (doubtful * jnp.max(self.inverse**2) > 1)

    def _within(self, v: Array) -> Array:
        def project(v: Array) -> Array:
            return v - combine(dot(self.basis, v), self.basis)

        return project(combine(dot(self.inverse, project(v)), self.inverse))


def null_space(hessian: Array, rows: Array, first_shift: Array | float, eps: float) -> NullSpace:
    """Factor with no shift if that works, and otherwise with `first_shift` or more."""
    stiffness = jnp.abs(diagonal(hessian))
    scale = lax.rsqrt(
        stiffness + SOFTEST * jnp.minimum(positive_or(largest_magnitude(hessian), 1), 1)
    )
    hessian = hessian * jnp.outer(scale, scale)
    basis, recipe = orthonormalise(rows * scale[None, :], 4 * TIGHT(eps))
    across = times(basis.T, basis)
    along = jnp.eye(len(scale), dtype=scale.dtype) - across
    reduced = times(times(along, hessian), along) + across
    metric = times(along * scale[None, :] ** 2, along)

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        shift = carry[1]
        inverse, pivot = inverse_factor(reduced + shift * metric)
        fails = ~(pivot > least_shift(len(scale), eps) / 2) & (shift < HOPELESS(eps))
        return fails, jnp.where(fails, jnp.maximum(GROWTH * shift, first_shift), shift), inverse

    start: tuple[Array, ...] = jnp.bool(True), jnp.zeros((), scale.dtype), along
    _, shift, inverse = lax.while_loop(lambda carry: carry[0], attempt, start)
    hessian += diagonal_matrix(shift * scale**2)
    return NullSpace(scale, hessian, basis, recipe, inverse, shift, scale**2)


def orthonormalise(rows: Array, cutoff: float) -> tuple[Array, Array]:
    """Q and T. A row is left out if less than `cutoff` of it is independent of those kept."""
    m, n = rows.shape
    rank, lengths = min(m, n), positive_or(norm(rows), 1)
    if not rank:
        return rows, jnp.zeros((0, 0), rows.dtype)

    # Each row carries, in further columns, the multiples of the chosen rows taken from it.
    def choose(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, found, chosen = carry
        squares = jnp.sum(rest[:, :n] ** 2, axis=1)
        best = jnp.argmax(squares)
        row = rest[best] + (jnp.arange(n + rank) == n + k)
        row -= combine(dot(found[:, :n], row[:n]), found)  # A second pass, against rounding.
        row = jnp.where(squares[best] > cutoff**2, row * lax.rsqrt(dot(row[:n], row[:n])), 0)
        rest -= jnp.outer(dot(rest[:, :n], row[:n]), row)
        return rest, with_row(found, k, row), with_row(chosen, k, (jnp.arange(m) == best) / lengths)

    rest = jnp.pad(rows / lengths[:, None], ((0, 0), (0, rank)))
    start = rest, jnp.zeros_like(rest[:rank]), jnp.zeros((rank, m), rows.dtype)
    _, found, chosen = lax.fori_loop(0, rank, choose, start)
    return found[:, :n], times(found[:, n:], chosen)
