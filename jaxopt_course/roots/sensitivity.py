"""Solving with the Jacobian at a root, for the derivative of that root."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.point import largest_magnitude
from jaxopt_course.core.tolerances import HALF_DIGITS, LOOSE, STABLE, TIGHT
from jaxopt_course.linalg.factors.square import factor_square
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.gmres import gmres
from jaxopt_course.linalg.magnitudes import typical_magnitudes
from jaxopt_course.linalg.products import LinearMap, dot, norm
from jaxopt_course.linalg.storage import Storage, jacobian_of
from jaxopt_course.roots.equations import Equations

Solver = Callable[[LinearMap, Array], Array]

CYCLES = 1_000  # Of GMRES.


def inverse_jacobian(equations: Equations, x: Array) -> LinearMap:
    """The map from b to J⁻¹b, differentiable in b, x and the data. NaN if J is singular.

    At a multiple root the computed J is seldom exactly singular, since x is a little off. So its
    inverse must also fit the Jacobian at a point that is as good a root as x.
    """
    frozen, at, eps = equations.frozen(), lax.stop_gradient(x), equations.eps

    def product_at(equations: Equations, x: Array, storage: Storage = "matrix-free") -> LinearMap:
        return partial(dot, jacobian_of(storage, equations.first_order, equations.output, x)[1])

    def iterate(apply: LinearMap, b: Array) -> Array:
        solution = gmres(apply, b, TIGHT(eps), CYCLES)
        return jnp.where(norm(apply(solution) - b) <= LOOSE(eps) * norm(b), solution, jnp.nan)

    solvers: tuple[Solver, Solver] = iterate, iterate
    if equations.storage != "matrix-free":
        factor = factor_square(frozen.jacobian(at), typical_magnitudes(at), eps)
        solvers = (lambda _, b: factor.solve(b)), (lambda _, b: factor.solve_transposed(b))

    solve = partial(solvers[0], product_at(frozen, at))
    size = jnp.maximum(typical_magnitudes(at), HALF_DIGITS(eps) * jnp.max(jnp.abs(at)))
    probe = generic_vector(at) * size
    nearby = frozen.project(at - solve(frozen.output(at)) + HALF_DIGITS(eps) * probe)
    regular = largest_magnitude((solve(product_at(frozen, nearby)(probe)) - probe) / size) <= STABLE

    def checked(solver: Solver, apply: LinearMap, b: Array) -> Array:
        return jnp.where(jnp.all(b == 0), 0, jnp.where(regular, solver(apply, b), jnp.nan))

    apply = product_at(equations, x, "dense" if equations.storage == "dense" else "matrix-free")
    return lambda b: lax.custom_linear_solve(apply, b, *(partial(checked, s) for s in solvers))
