"""GMRES: the least residual over a Krylov space, for an operator with no symmetry.

The space is started afresh every few steps, to keep memory linear in the size. Its last vector
is the previous cycle's correction, which wins back much of what restarting loses (Baker, Jessup
and Manteuffel's LGMRES).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxopt_course.core.trees import with_row
from jaxopt_course.linalg.products import LinearMap, combine, dot, norm, positive_or

SPACE = 30
# A cycle that leaves more than this share of the residual has stagnated.
STAGNANT = 0.999


class _Arnoldi(NamedTuple):
    basis: Array
    triangle: Array  # The columns of the operator in that basis, after the rotations.
    rotations: Array  # Their product. Its first column is the rotated right-hand side.
    size: Array


def gmres(apply: LinearMap, b: Array, rtol: Array | float, cycles: int) -> Array:
    """An x with ‖b − Ax‖ ≤ rtol·‖b‖, or else the best that so many cycles find."""
    unit = positive_or(norm(b), 1)
    b = b / unit

    def cycle(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, correction, _, count = carry
        length = norm(residual)
        correction = length * _minimise(apply, residual / length, correction, rtol / length)
        x = x + correction
        return x, b - apply(x), correction, length, count + 1

    def goes_on(carry: tuple[Array, ...]) -> Array:
        length = norm(carry[1])
        return (length > rtol) & (length < STAGNANT * carry[3]) & (carry[4] < cycles)

    zero = jnp.zeros_like(b)
    start: tuple[Array, ...] = zero, b, zero, jnp.full((), jnp.inf, b.dtype), jnp.int32(0)
    return unit * lax.while_loop(goes_on, cycle, start)[0]


def _minimise(apply: LinearMap, b: Array, extra: Array, tolerance: Array) -> Array:
    """One cycle, for a unit vector b."""
    m = min(SPACE, b.size)
    extra = extra / positive_or(norm(extra), 1)
    last = jnp.where(jnp.any(extra != 0) & (m < b.size), m - 1, m)

    def extend(space: _Arnoldi) -> _Arnoldi:
        k, rotations = space.size, space.rotations

        def orthogonalise(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            overlap = dot(space.basis[j], carry[0])
            return carry[0] - overlap * space.basis[j], with_row(carry[1], j, overlap)

        product = apply(jnp.where(k == last, extra, space.basis[k]))
        rest, column = lax.fori_loop(
            0, k + 1, orthogonalise, (product, jnp.zeros_like(rotations[0]))
        )
        height = norm(rest)
        column = dot(rotations, column)
        # A Givens rotation folds the new entry into the diagonal.
        diagonal = jnp.hypot(column[k], height)
        cosine = jnp.where(diagonal > 0, column[k] / diagonal, 0)
        sine = jnp.where(diagonal > 0, height / diagonal, 1)
        upper, lower = rotations[k], rotations[k + 1]
        rotations = with_row(rotations, k, cosine * upper + sine * lower)
        return _Arnoldi(
            with_row(space.basis, k + 1, rest / positive_or(height, 1)),
            with_row(space.triangle, k, with_row(column, k, positive_or(diagonal, 1))[:m]),
            with_row(rotations, k + 1, cosine * lower - sine * upper),
            k + 1,
        )

    def goes_on(space: _Arnoldi) -> Array:
        return (space.size < m) & (jnp.abs(space.rotations[space.size, 0]) > tolerance)

    basis = with_row(jnp.zeros((m + 1, b.size), b.dtype), jnp.int32(0), b)
    empty = _Arnoldi(basis, jnp.eye(m, dtype=b.dtype), jnp.eye(m + 1, dtype=b.dtype), jnp.int32(0))
    space = lax.while_loop(goes_on, extend, empty)
    index = jnp.arange(m + 1)
    target = jnp.where(index < space.size, space.rotations[:, 0], 0)
    weights = jnp.append(solve_triangular(space.triangle.T, target[:m]), 0)
    return combine(jnp.where(index == last, 0, weights), space.basis) + weights[last] * extra
