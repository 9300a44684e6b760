"""Linear least squares by orthogonal factors, which do not square the condition number.

Matrices are passed as their columns, one to a row, so that each is contiguous in memory.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxopt_course.core.rarely import rarely
from jaxopt_course.core.tolerances import LOOSE
from jaxopt_course.linalg.factors.cholesky import half_solve
from jaxopt_course.linalg.products import combine, diagonal, dot, positive_or

# Up to this many columns, plain JAX beats a call to LAPACK and can be compiled into the loop.
LARGEST_PLAIN = 8
# From this many rows, passes over the matrix are what costs the time.
TALL = 10_000


class Compressed(NamedTuple):
    """A small R and z with ‖R·(lengths·p) − z‖² = ‖Ap − b‖² − constant, for every p."""

    columns: Array  # Of R. They have unit length, or none.
    residuals: Array
    lengths: Array  # Of the columns of A.

    def step(self, damping: Array) -> Array:
        """The p that minimises ‖b + Ap‖² + ‖damping·p‖²."""
        lengths = positive_or(self.lengths, 1)
        damping = positive_or(damping / lengths, 1)
        return -damped_least_squares(self.columns, self.residuals, damping) / lengths

    def decrease(self, step: Array) -> Array:
        """½‖b‖² − ½‖b + Ap‖²."""
        change = combine(step * self.lengths, self.columns)
        return -dot(change, self.residuals + change / 2)


def compress(columns: Array, b: Array, cutoff: float) -> Compressed:
    """As `compress_orthogonally`, but through AᵀA where that is quicker and loses few digits."""
    if len(b) < len(columns):
        return compress_orthogonally(columns, b, cutoff)
    quick, is_accurate = _through_gram(columns, b)
    return rarely(~is_accurate, lambda: compress_orthogonally(columns, b, cutoff), quick)


def compress_orthogonally(columns: Array, b: Array, cutoff: float) -> Compressed:
    """Directions in which A is below `cutoff`, relative to its columns, become zeros in R."""
    # The sum of magnitudes keeps the squares in range, and R then gives the true lengths.
    sizes = dot(jnp.abs(columns), jnp.ones_like(b))
    factor, z = _triangulate(columns * (1 / positive_or(sizes, 1))[:, None], b, cutoff)
    lengths = jnp.sqrt(jnp.sum(factor**2, axis=1))
    return Compressed(factor / positive_or(lengths, 1)[:, None], z, lengths * sizes)


def _through_gram(columns: Array, b: Array) -> tuple[Compressed, Array]:
    """AᵀA takes far fewer passes over A, and is accurate enough if it is well conditioned."""
    if len(b) < TALL and len(columns) <= LARGEST_PLAIN:
        gram = lax.map(partial(dot, columns), columns)
    else:
        gram = jnp.matmul(columns, columns.T, precision=lax.Precision.HIGHEST)
    lengths, limits = jnp.sqrt(diagonal(gram)), jnp.finfo(b.dtype)
    right = dot(columns, b) / lengths
    upper, z, pivot = half_solve(gram / jnp.outer(lengths, lengths), right)
    is_accurate = (pivot > LOOSE(limits.eps)) & jnp.all(lengths > limits.tiny**0.25)
    return Compressed(upper.T, z, lengths), is_accurate


def _triangulate(columns: Array, b: Array, cutoff: float) -> tuple[Array, Array]:
    if len(columns) <= LARGEST_PLAIN:
        return _gram_schmidt(columns, b, cutoff / len(b) ** 0.5)[:2]
    factor, z = _householder(columns, b)

    def truncate() -> tuple[Array, Array]:
        right, singular, left = jnp.linalg.svd(factor, full_matrices=False)
        kept = singular > cutoff * singular[0]
        return right * jnp.where(kept, singular, 0)[None, :], jnp.where(kept, dot(left, z), 0)

    full_rank = jnp.min(jnp.abs(jnp.diagonal(factor))) > cutoff**0.5
    return rarely(~full_rank, truncate, (factor, z))


def damped_least_squares(columns: Array, b: Array, damping: Array) -> Array:
    """The p that minimises ‖Ap − b‖² + ‖damping·p‖², for a vector of positive dampings."""
    n = len(columns)
    columns = jnp.hstack([columns, damping[:, None] * jnp.eye(n, dtype=b.dtype)])
    b = jnp.concatenate([b, jnp.zeros(n, b.dtype)])
    if n > LARGEST_PLAIN:
        factor, z = _householder(columns, b)
        return solve_triangular(factor.T, z)
    # The residual b − Ap ends in −damping·p, so no back substitution is needed.
    return -_gram_schmidt(columns, b, 0.0)[2][-n:] / damping


def _gram_schmidt(columns: Array, b: Array, cutoff: float) -> tuple[Array, Array, Array]:
    """R, z and the residual, by modified Gram-Schmidt on [A | b].

    For least squares this is as stable as Householder's method (Björck). The damped solve,
    which has no cutoff, runs on every trip, so there the loop is unrolled.
    """
    n = len(columns)

    def take_out(remaining: Array, k: Array) -> tuple[Array, Array]:
        overlaps = dot(remaining, remaining[k])
        inverse_square = jnp.where(overlaps[k] > cutoff**2, 1 / overlaps[k], 0)
        overlaps = jnp.where(jnp.arange(n + 1) >= k, overlaps, 0)
        remaining -= jnp.outer(overlaps * inverse_square, remaining[k])
        return remaining, overlaps * jnp.sqrt(inverse_square)

    remaining, triangle = lax.scan(
        take_out, jnp.vstack([columns, b[None, :]]), jnp.arange(n), unroll=cutoff == 0
    )
    return triangle[:, :n].T, triangle[:, n], remaining[n]


def _householder(columns: Array, b: Array) -> tuple[Array, Array]:
    n = len(columns)
    triangle = jnp.linalg.qr(jnp.vstack([columns, b[None, :]]).T, mode="r")[:n]
    return triangle[:, :n].T, triangle[:, n]
