"""Forming the Jacobian of a system and solving with it: for a step, and for a derivative."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.point import largest_magnitude
from jaxopt_course.core.problem import LARGEST_INTERMEDIATE
from jaxopt_course.core.tolerances import HALF_DIGITS, LOOSE, STABLE, TIGHT
from jaxopt_course.linalg.entries import largest_along, scaled
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.gmres import gmres
from jaxopt_course.linalg.inverse import safe_inverse
from jaxopt_course.linalg.magnitudes import typical_magnitudes
from jaxopt_course.linalg.products import combine, dot, finite_part, norm, positive_or
from jaxopt_course.linalg.sparse.matrix import Sparse
from jaxopt_course.linalg.sparse.square import Square
from jaxopt_course.roots.equations import Equations

Operator = Callable[[Array], Array]

# The Jacobian is formed for up to this many unknowns.
LARGEST_DENSE = 2_000
# For a step, GMRES cuts the residual by this factor, in at most so many cycles.
FORCING, CYCLES = 1e-3, 50
CYCLES_FOR_DERIVATIVE = 1_000


def is_small(equations: Equations) -> bool:
    if equations.is_matrix_free is not None:
        return not equations.is_matrix_free
    intermediate = equations.size * equations.program.largest_array
    return equations.size <= LARGEST_DENSE and intermediate <= LARGEST_INTERMEDIATE


class Tangent(NamedTuple):
    """What a method may ask of the Jacobian J at one point. Undefined slopes count as zero."""

    apply: Operator  # J·v.
    transposed: Operator  # Jᵀ·v, or zero if JAX cannot take it.
    solve: Operator  # J⁻¹·b, or a least-squares solution if J is singular.
    response: Operator  # |J|·v. Without the entries of J, one estimate serves for all rows.


def linearise(
    equations: Equations, x: Array, units: Array | None = None, matrix_free: bool | None = None
) -> Tangent:
    """If J is singular, `solve` gives the solution that is shortest in the `units` of x."""
    if equations.sparse and matrix_free is None:
        jacobian, solve = _sparse(equations, equations.sparse, x)
        return Tangent(
            partial(dot, jacobian),
            partial(combine, rows=jacobian),
            solve,
            partial(dot, abs(jacobian)),
        )
    if is_small(equations) if matrix_free is None else not matrix_free:
        columns = finite_part(equations.jacobian_columns(x))
        return Tangent(
            partial(combine, rows=columns),
            partial(dot, columns),
            partial(dot, _inverse(columns, x, units, equations.eps)),
            partial(combine, rows=jnp.abs(columns)),
        )
    modes = equations.first_order
    product = modes.linearize(equations.output, x)[1]

    def apply(v: Array) -> Array:
        return finite_part(product(v))

    def transposed(v: Array) -> Array:
        return finite_part(jax.vjp(equations.output, x)[1](v)[0]) if modes.reverse else 0 * v

    def response(v: Array) -> Array:
        return jnp.full_like(v, largest_magnitude(apply(v * generic_vector(v))))

    return Tangent(apply, transposed, lambda b: gmres(apply, b, FORCING, CYCLES), response)


def _sparse(equations: Equations, square: Square, x: Array) -> tuple[Sparse, Callable[..., Array]]:
    """J, and a solver for it or its transpose. The rows are scaled alike for the pivots' sake."""
    products = equations.first_order.both_ways(equations.output, x)[1:]
    jacobian = jax.tree.map(finite_part, square.colouring.evaluate(*products, x.dtype))
    weights = weights_for(largest_along(jacobian, 1))
    values = scaled(jacobian, weights, None).values

    def solve(b: Array, transposed: bool = False) -> Array:
        return (
            weights * square.solve(values, b, True)
            if transposed
            else square.solve(values, weights * b)
        )

    return jacobian, solve


def invert(equations: Equations, x: Array) -> tuple[Array, Array]:
    """J⁻¹ at x, and weights that give the equations a like response to changes in x."""
    columns = finite_part(equations.jacobian_columns(x))
    return _inverse(columns, x, None, equations.eps), _weights(columns, x)


def weights_for(response: Array) -> Array:
    """Its reciprocals. An equation that does not respond gets the least weight."""
    return 1 / positive_or(response, positive_or(jnp.max(response), 1))


def _weights(columns: Array, x: Array) -> Array:
    return weights_for(combine(typical_magnitudes(x), jnp.abs(columns)))


def _inverse(columns: Array, x: Array, units: Array | None, eps: float) -> Array:
    scale = _weights(columns, x)[None, :]
    if units is not None:
        scale = scale * units[:, None]
    return safe_inverse(columns * scale, eps) * scale


def inverse_jacobian(equations: Equations, x: Array) -> Operator:
    """The map from b to J⁻¹b, differentiable in b, x and the data. NaN if J is singular.

    At a multiple root the computed J is seldom exactly singular, since x is a little off. So its
    inverse must also fit the Jacobian at a point that is as good a root as x.
    """
    frozen, at = equations.frozen(), lax.stop_gradient(x)
    eps = equations.eps

    def product_at(x: Array) -> Operator:
        return frozen.first_order.linearize(frozen.output, x)[1]

    def iterate(apply: Operator, b: Array) -> Array:
        solution = gmres(apply, b, TIGHT(eps), CYCLES_FOR_DERIVATIVE)
        return jnp.where(norm(apply(solution) - b) <= LOOSE(eps) * norm(b), solution, jnp.nan)

    apply: Operator
    if equations.sparse:
        apply, direct = (
            equations.first_order.linearize(equations.output, x)[1],
            _sparse(frozen, equations.sparse, at)[1],
        )
        solvers = (lambda _, b: direct(b)), (lambda _, b: direct(b, transposed=True))
    elif is_small(equations):
        inverse = invert(frozen, at)[0]
        apply = partial(combine, rows=equations.jacobian_columns(x))
        solvers = (lambda _, b: dot(inverse, b)), (lambda _, b: combine(b, inverse))
    else:
        apply = equations.first_order.linearize(equations.output, x)[1]
        solvers = iterate, iterate

    solve = partial(solvers[0], product_at(at))
    size = jnp.maximum(typical_magnitudes(at), HALF_DIGITS(eps) * jnp.max(jnp.abs(at)))
    probe = generic_vector(at) * size
    nearby = frozen.project(at - solve(frozen.output(at)) + HALF_DIGITS(eps) * probe)
    regular = largest_magnitude((solve(product_at(nearby)(probe)) - probe) / size) <= STABLE

    def checked(solver: Callable[..., Array], apply: Operator, b: Array) -> Array:
        return jnp.where(jnp.all(b == 0), 0, jnp.where(regular, solver(apply, b), jnp.nan))

    return lambda b: lax.custom_linear_solve(apply, b, *(partial(checked, s) for s in solvers))
