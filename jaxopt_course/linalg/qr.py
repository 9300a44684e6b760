"""Linear least squares by orthogonal factors, which do not square the condition number.

Matrices are passed as their columns, one to a row, so that each is contiguous in memory.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxopt_course.core.trees import with_row
from jaxopt_course.linalg.products import dot

# Up to this many columns, plain JAX beats a call to LAPACK and can be compiled into the loop.
LARGEST_PLAIN = 12


def compress(columns: Array, b: Array, cutoff: float) -> tuple[Array, Array]:
    """A small R (as columns) and z with ‖Rp − z‖² = ‖Ap − b‖² − constant, for every p.

    The columns of A must have at most unit length. Directions in which A is smaller than
    `cutoff` are rounding error, and become exact zeros in R.
    """
    if len(columns) <= LARGEST_PLAIN:
        return _gram_schmidt(columns, b, cutoff)
    factor, z = _householder(columns, b)

    def truncate() -> tuple[Array, Array]:
        right, singular, left = jnp.linalg.svd(factor, full_matrices=False)
        kept = singular > cutoff * singular[0]
        return right * jnp.where(kept, singular, 0)[None, :], jnp.where(kept, dot(left, z), 0)

    full_rank = jnp.min(jnp.abs(jnp.diagonal(factor))) > cutoff**0.5
    return lax.cond(full_rank, lambda: (factor, z), truncate)


def damped_least_squares(columns: Array, b: Array, damping: Array) -> Array:
    """The p that minimises ‖Ap − b‖² + ‖damping·p‖², for a vector of positive dampings."""
    n = len(columns)
    columns = jnp.hstack([columns, damping[:, None] * jnp.eye(n, dtype=b.dtype)])
    b = jnp.concatenate([b, jnp.zeros(n, b.dtype)])
    if n > LARGEST_PLAIN:
        factor, z = _householder(columns, b)
        return solve_triangular(factor.T, z)
    factor, z = _gram_schmidt(columns, b, 0.0)

    def substitute(i: Array, z: Array) -> Array:
        k = n - 1 - i
        solved = z[k] / factor[k, k]
        return jnp.where(jnp.arange(n) == k, solved, z - solved * factor[k])

    return lax.fori_loop(0, n, substitute, z)


def _gram_schmidt(columns: Array, b: Array, cutoff: float) -> tuple[Array, Array]:
    """Modified Gram-Schmidt on [A | b], which is as stable as Householder's for least squares."""
    n = len(columns)

    def project_out(k: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        remaining, triangle = both
        column = remaining[k]
        overlaps = dot(remaining, column)
        inverse_length = jnp.where(overlaps[k] > cutoff**2, lax.rsqrt(overlaps[k]), 0)
        row = jnp.where(jnp.arange(n + 1) >= k, overlaps * inverse_length, 0)
        remaining = remaining - jnp.outer(row * inverse_length, column)
        return remaining, with_row(triangle, k, row)

    start = jnp.vstack([columns, b[None, :]]), jnp.zeros((n, n + 1), b.dtype)
    _, triangle = lax.fori_loop(0, n, project_out, start)
    return triangle[:, :n].T, triangle[:, n]


def _householder(columns: Array, b: Array) -> tuple[Array, Array]:
    n = len(columns)
    triangle = jnp.linalg.qr(jnp.vstack([columns, b[None, :]]).T, mode="r")[:n]
    return triangle[:, :n].T, triangle[:, n]
