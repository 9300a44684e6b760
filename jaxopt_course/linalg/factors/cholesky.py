"""Cholesky factors of symmetric matrices, shifted where that is needed to make them definite."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxopt_course.core.tolerances import ABOVE_ROUNDING
from jaxopt_course.linalg.factors.factor import SymmetricFactor
from jaxopt_course.linalg.magnitudes import in_sizes
from jaxopt_course.linalg.products import combine, diagonal, dot, finite_part, positive_or

# Up to this order, plain JAX beats a call to LAPACK and can be compiled into the solver's loop.
LARGEST_WITHOUT_LAPACK = 32
LARGEST_UNROLLED = 4
# Inverse iterations for the weakest direction. A shift for an indefinite Hessian shrinks the
# other directions by as little as 3/4 an iteration.
ITERATIONS_IF_DEFINITE, ITERATIONS_IF_SHIFTED = 2, 16


def half_solve(matrix: Array, right: Array) -> tuple[Array, Array, Array]:
    """Lᵀ and L⁻¹·right for LLᵀ = matrix, and the least pivot: positive if it is definite."""
    n = len(matrix)
    if n > LARGEST_WITHOUT_LAPACK:
        lower, smallest = _by_lapack(matrix)
        return lower.T, solve_triangular(lower, right, lower=True), smallest

    # Gaussian elimination turns [A | B] into [DUᵀ | U⁻¹B], where A = UDUᵀ with U unit lower.
    def eliminate(k: Array, rows: Array) -> Array:
        pivot_row = rows[k]
        multipliers = jnp.where(jnp.arange(n) > k, pivot_row[:n] / pivot_row[k], 0)
        return rows - jnp.outer(multipliers, pivot_row)

    rows = lax.fori_loop(
        0,
        n - 1,
        eliminate,
        jnp.hstack([matrix, right.reshape(n, -1)]),
        unroll=n <= LARGEST_UNROLLED,
    )
    pivots = positive_or(diagonal(rows[:, :n]), 0)
    rows *= lax.rsqrt(pivots)[:, None]
    return jnp.triu(rows[:, :n]), rows[:, n:].reshape(right.shape), jnp.min(pivots)


def _by_lapack(matrix: Array) -> tuple[Array, Array]:
    """L and the least pivot."""
    lower = jnp.linalg.cholesky(matrix)
    return lower, jnp.min(positive_or(jnp.diagonal(lower), 0)) ** 2


def inverse_factor(matrix: Array) -> tuple[Array, Array]:
    """L⁻¹ and the least pivot."""
    return half_solve(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))[1:]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ShiftedCholesky(SymmetricFactor):
    """The factor of H + shift·diag(scale²), for about the least shift that makes it definite."""

    inverse: Array
    scale: Array
    shift: Array

    def solve(self, b: Array) -> Array:
        return combine(dot(self.inverse, b / self.scale), self.inverse) / self.scale

    @property
    def least_curvature(self) -> Array:
        """An estimate from the inverse's diagonal, with H scaled to ones."""
        return 1 / jnp.max(jnp.sum(self.inverse**2, axis=0))

    def is_definite(self, eps: float) -> Array:
        safe = ABOVE_ROUNDING * least_shift(len(self.scale), eps)
        return (self.shift == 0) & (self.least_curvature > safe)

    def weakest(self, start: Array, sizes: Array) -> Array:
        # Inverse iteration finds negative curvature in the metric of the shift. Without a shift,
        # the direction of interest is the flattest one relative to the sizes.
        weights = jnp.where(self.shift > 0, self.scale, 1 / sizes)

        def iterate(_: Array, direction: Array) -> Array:
            weighted = direction * weights
            return in_sizes(self.solve(weighted / jnp.max(jnp.abs(weighted)) * weights), sizes)

        iterations = jnp.where(self.shift > 0, ITERATIONS_IF_SHIFTED, ITERATIONS_IF_DEFINITE)
        return finite_part(lax.fori_loop(0, iterations, iterate, start / weights))


def least_shift(n: int, eps: float) -> float:
    """A shift safely above the rounding in a matrix of order n whose entries are at most one."""
    return 8 * eps * n**0.5


def definite_cholesky(matrix: Array) -> ShiftedCholesky:
    """With no shift. If the matrix is not definite, the shift is given as infinite."""
    scale = jnp.sqrt(diagonal(matrix))
    inverse, pivot = inverse_factor(_scaled(matrix, scale))
    return ShiftedCholesky(inverse, scale, jnp.where(pivot > 0, 0, jnp.inf))


def cholesky_with_shift(matrix: Array, scale: Array, shift: Array) -> tuple[ShiftedCholesky, Array]:
    """For a shift that is given. Also whether that makes the matrix definite."""
    identity = jnp.eye(len(scale), dtype=scale.dtype)
    inverse, pivot = inverse_factor(_scaled(matrix, scale) + shift * identity)
    return ShiftedCholesky(inverse, scale, shift), pivot > 0


def _scaled(matrix: Array, scale: Array) -> Array:
    return matrix / scale[:, None] / scale[None, :]


def factor_hessian(hessian: Array, gradient: Array, typical: Array, eps: float) -> ShiftedCholesky:
    """Factor a finite Hessian in the units that give it a diagonal of ones."""
    # Where the diagonal is zero, another quantity with the same units stands in.
    substitute = (dot(jnp.abs(hessian), typical) + jnp.abs(gradient)) / typical
    scale = jnp.sqrt(positive_or(jnp.abs(diagonal(hessian)), positive_or(substitute, 1)))
    return shifted_cholesky(hessian, scale, eps)


def shifted_cholesky(matrix: Array, scale: Array, eps: float) -> ShiftedCholesky:
    """Factor a finite symmetric matrix whose rows and columns are of size `scale`.

    No shift is tried first, then one just above rounding, which is enough for a singular
    matrix. An indefinite one takes a bisection on the logarithm of the shift, and ends with
    between two and four times its most negative eigenvalue.
    """
    n = len(matrix)
    scaled = _scaled(matrix, scale)
    identity = jnp.eye(n, dtype=matrix.dtype)
    least = jnp.asarray(least_shift(n, eps), matrix.dtype)
    # By Gershgorin's theorem this shift is always enough.
    ample = 1 + jnp.max(jnp.sum(jnp.abs(scaled), axis=1))
    # LAPACK takes longer to invert a factor than to find it, so only the last one is inverted.
    is_large = n > LARGEST_WITHOUT_LAPACK

    def attempt(search: _Search) -> _Search:
        factor, pivot = (_by_lapack if is_large else inverse_factor)(
            scaled + search.shift * identity
        )
        works = pivot > least / 8
        low = jnp.where(works, search.low, search.shift)
        high = jnp.where(works, search.shift, search.high)
        done = search.last | (works & (search.shift <= least))
        narrow = ~(high > 2 * low) & (low > 0)
        middle = jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), least)
        shift = jnp.where(done, search.shift, jnp.where(narrow, 2 * high, middle))
        return _Search(shift, low, high, narrow, done, factor)

    zero, no = jnp.zeros_like(least), jnp.bool(False)
    start = _Search(zero, zero, positive_or(ample, 1), no, no, identity)
    found = lax.while_loop(lambda search: ~search.done, attempt, start)
    inverse = solve_triangular(found.factor, identity, lower=True) if is_large else found.factor
    return ShiftedCholesky(inverse, scale, found.shift)


class _Search(NamedTuple):
    shift: Array
    low: Array  # A shift that is too small.
    high: Array  # One that is enough.
    last: Array
    done: Array
    factor: Array
