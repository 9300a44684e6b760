"""The linear system of an interior-point step for a program.

    [ P   Gᵀ ] [ x ]   [ u ]
    [ G  −W  ] [ z ] = [ v ],

where G stacks the rows of A, then −I and I for the bounds, and W is diagonal. Both blocks are
regularised, so that dependent rows and free variables do no harm, and the solution is refined.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from jaxopt_course.core.tolerances import COARSE, WORKING
from jaxopt_course.linalg.factors.augmented import Augmented, System
from jaxopt_course.linalg.factors.cholesky import shifted_cholesky
from jaxopt_course.linalg.products import (
    combine,
    diagonal,
    diagonal_matrix,
    dot,
    finite_part,
    times,
)
from jaxopt_course.programming.scaled import Scaled

Solver = Callable[[Array, Array], tuple[Array, Array]]

REFINEMENTS = 2
# Up to this many unknowns, every row is eliminated from the system.
LARGEST_ELIMINATED = 16


class Rows(NamedTuple):
    """A variable whose bounds are equal has one row, as an equality."""

    h: Array
    exists: Array
    is_inequality: Array

    @classmethod
    def of(cls, program: Scaled) -> "Rows":
        is_fixed = program.lower == program.upper
        h = jnp.concatenate(
            [program.b, -program.lower, jnp.where(is_fixed, jnp.inf, program.upper)]
        )
        is_equality = jnp.concatenate([program.is_equality, is_fixed, is_fixed])
        return cls(finite_part(h), jnp.isfinite(h), jnp.isfinite(h) & ~is_equality)


def rows_times(program: Scaled, x: Array) -> Array:
    return jnp.concatenate([dot(program.A, x), -x, x])


def weighted_rows(program: Scaled, z: Array) -> Array:
    m, n = program.A.shape
    return combine(z[:m], program.A) - z[m : m + n] + z[m + n :]


def factor(
    system: System | None,
    program: Scaled,
    weights: Array,
    exists: Array,
    is_active_set: bool = False,
) -> Solver:
    """A solver for the system. A row that does not exist gets z = 0.

    With an active set, every weight is zero or huge. Such a system is far better conditioned than
    those at the end of the central path, and is solved with less care.
    """
    (m, n), eps = program.A.shape, program.eps
    is_small = (n <= LARGEST_ELIMINATED or is_active_set) and system is None
    slight = WORKING(eps) if is_small else eps / COARSE(eps)
    stiffness = jnp.where(exists, 1 / (weights + slight), 0)
    own = stiffness[m : m + n] + stiffness[m + n :] + slight

    if is_small:  # Eliminating every row leaves a small definite matrix.
        hessian = _with_diagonal(program, own) + times(program.A.T * stiffness[None, :m], program.A)
        cholesky = shifted_cholesky(hessian, jnp.sqrt(diagonal(hessian)), eps)

        def solve(u: Array, v: Array) -> tuple[Array, Array]:
            x = cholesky.solve(u + weighted_rows(program, stiffness * v))
            return x, stiffness * (rows_times(program, x) - v)
    else:  # That would square the condition number, so a larger program eliminates only its bounds.
        reduced = _reduced(system, program, own, weights[:m] + slight)

        def solve(u: Array, v: Array) -> tuple[Array, Array]:
            pull = stiffness * v
            x, z = reduced(u - pull[m : m + n] + pull[m + n :], v[:m])
            return x, jnp.concatenate([z, stiffness[m:] * jnp.concatenate([-x, x]) - pull[m:]])

    def refined(u: Array, v: Array) -> tuple[Array, Array]:
        def correct(_: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
            x, z = both
            dx, dz = solve(
                u - program.curve(x) - weighted_rows(program, z),
                v - rows_times(program, x) + weights * z,
            )
            return x + dx, z + dz

        return lax.fori_loop(0, 1 + REFINEMENTS, correct, (jnp.zeros_like(u), jnp.zeros_like(v)))

    return solve if system and is_active_set else refined  # The host refines its own part.


def _with_diagonal(program: Scaled, own: Array) -> Array:
    return diagonal_matrix(own) + (0 if program.P is None else program.P)


def _reduced(system: System | None, program: Scaled, own: Array, weights: Array) -> Solver:
    """A solver for the system with only the rows of A, and with `own` added to P's diagonal."""
    if system:
        P = system.hessian.zeros(own.dtype) if program.P is None else program.P
        return Augmented.of(system, P, program.A, own, weights).safely().solve_plainly
    matrix = jnp.block(
        [[_with_diagonal(program, own), program.A.T], [program.A, diagonal_matrix(-weights)]]
    )
    unit = lax.rsqrt(jnp.maximum(jnp.abs(diagonal(matrix)), 1))
    factors = lu_factor(matrix * jnp.outer(unit, unit))

    def solve(u: Array, v: Array) -> tuple[Array, Array]:
        both = unit * lu_solve(factors, unit * jnp.concatenate([u, v]))
        return both[: len(u)], both[len(u) :]

    return solve
