"""Factors of a square matrix that is not symmetric, and may be singular or badly scaled."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.conditions import Factor
from jaxopt_course.core.point import largest_magnitude
from jaxopt_course.core.rarely import rarely
from jaxopt_course.core.tolerances import TIGHT
from jaxopt_course.linalg.entries import largest_along, magnitudes, scaled
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.gmres import gmres
from jaxopt_course.linalg.products import Operator, Products, combine, dot, norm, positive_or
from jaxopt_course.linalg.qr import LARGEST_PLAIN, damped_least_squares
from jaxopt_course.linalg.sparse.lu import LU
from jaxopt_course.linalg.sparse.matrix import Sparse

# GMRES cuts the residual by this factor, in at most so many cycles.
FORCING, CYCLES = 1e-3, 50


@dataclass(frozen=True)
class Inverse(Factor):
    matrix: Array

    def solve(self, b: Array) -> Array:
        return dot(self.matrix, b)

    def solve_transposed(self, b: Array) -> Array:
        return combine(b, self.matrix)


@dataclass(frozen=True)
class SparseLU(Factor):
    """Its solutions are NaN if the matrix is singular."""

    balanced: Sparse  # The rows are scaled alike for the pivots' sake.
    weights: Array

    def solve(self, b: Array) -> Array:
        return self.balanced.pattern.solver(LU).solve(self.balanced.values, self.weights * b)

    def solve_transposed(self, b: Array) -> Array:
        return self.weights * self.balanced.pattern.solver(LU).solve(self.balanced.values, b, True)


@dataclass(frozen=True)
class GMRES(Factor):
    operator: Products
    rtol: float
    cycles: int

    def solve(self, b: Array) -> Array:
        return gmres(self.operator.push, b, self.rtol, self.cycles)

    def solve_transposed(self, b: Array) -> Array:
        return gmres(self.operator.pull, b, self.rtol, self.cycles)


def factor_square(
    operator: Operator, sizes: Array, eps: float, units: Array | None = None
) -> Factor:
    """For a finite operator on unknowns of these sizes.

    If a dense one is singular, the solution is the least-squares one that is shortest in `units`.
    """
    if isinstance(operator, Products):
        return GMRES(operator, FORCING, CYCLES)
    if isinstance(operator, Sparse):
        weights = weights_for(largest_along(operator, 1))
        return SparseLU(scaled(operator, weights, None), weights)
    return invert(operator, sizes, eps, units)


def invert(matrix: Array, sizes: Array, eps: float, units: Array | None = None) -> Inverse:
    scale = weights_for(response(matrix, sizes))[None, :]
    if units is not None:
        scale = scale * units[:, None]
    return Inverse(safe_inverse(matrix.T * scale, eps) * scale)


def response(operator: Operator, sizes: Array) -> Array:
    """|A|·sizes. Without the entries of A, one estimate serves for all rows."""
    if isinstance(operator, Products):
        return jnp.full_like(sizes, largest_magnitude(dot(operator, sizes * generic_vector(sizes))))
    if isinstance(operator, Sparse):
        return dot(magnitudes(operator), sizes)
    return combine(sizes, jnp.abs(operator.T))  # A dense Jacobian is computed by columns.


def weights_for(response: Array) -> Array:
    """Its reciprocals. A row that does not respond gets the least weight."""
    return 1 / positive_or(response, positive_or(jnp.max(response), 1))


def safe_inverse(columns: Array, eps: float) -> Array:
    """A⁻¹, given the finite columns of A, whose rows are scaled alike.

    If A is singular even with its columns scaled alike too, it is nearly the pseudoinverse.
    """
    n = len(columns)
    if n == 1:
        return jnp.where(columns == 0, 0, 1 / columns)
    lengths, cutoff = positive_or(norm(columns), 1), TIGHT(eps)

    def is_regular(inverse: Array) -> Array:
        """The trace of A⁻¹A counts the directions that the damping has spared."""
        trace = jnp.sum(inverse * columns / lengths[:, None])
        return (trace > n - 0.01) & (jnp.max(norm(inverse)) < 1 / (8 * eps))

    if n > LARGEST_PLAIN:
        direct = jnp.linalg.inv(columns.T / lengths[None, :])
        pseudoinverse = partial(jnp.linalg.pinv, columns.T, cutoff)
        return rarely(~is_regular(direct), pseudoinverse, direct / lengths[:, None])

    # A singular matrix gets a second attempt, with one scale for all columns and more damping.
    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        is_first = carry[1]
        scale = jnp.where(is_first, lengths, jnp.max(lengths))[:, None]
        damping = jnp.full(n, jnp.where(is_first, 4 * eps, cutoff**0.5), columns.dtype)
        solve = partial(damped_least_squares, columns / scale, damping=damping)
        inverse = jax.vmap(solve, out_axes=1)(jnp.eye(n, dtype=columns.dtype))
        return is_first & ~is_regular(inverse), jnp.bool(False), inverse / scale

    yes = jnp.bool(True)
    return lax.while_loop(lambda carry: carry[0], attempt, (yes, yes, columns))[2]
