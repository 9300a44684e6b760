"""At a minimum the gradient vanishes, and its Jacobian is the Hessian."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.conditions import Conditions, Factor
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.tolerances import ABOVE_ROUNDING
from jaxopt_course.linalg.conjugate_gradients import conjugate_gradients
from jaxopt_course.linalg.factors.cholesky import definite_cholesky
from jaxopt_course.linalg.factors.iterated import Iterated
from jaxopt_course.linalg.products import LinearMap, Products, dot

# Conjugate gradients needs n steps in exact arithmetic, and some multiple of that in practice.
STEPS_PER_UNKNOWN = 10
MOST_STEPS = 20_000


class ZeroGradient(Conditions[Problem]):
    def linearize(self, problem: Problem, x: Array) -> tuple[LinearMap, Factor]:
        if problem.is_small:
            hessian = problem.hessian(x)
            factor = definite_cholesky(lax.stop_gradient(hessian))
            is_definite = factor.least_curvature > ABOVE_ROUNDING * problem.eps
            inverse = jnp.where(is_definite, factor.inverse, jnp.nan)
            return partial(dot, hessian), replace(factor, inverse=inverse)

        frozen, at = problem.frozen(), lax.stop_gradient(x)
        product, precondition = frozen.hessian_operator(at), preconditioner(frozen, at, 1)
        steps = min(STEPS_PER_UNKNOWN * x.size, MOST_STEPS)

        def iterate(apply: LinearMap, b: Array, rtol: float) -> Array:
            found = conjugate_gradients(apply, b, rtol, steps, None, precondition)
            return jnp.where(found.converged, found.x, jnp.nan)

        iterated = Iterated(Products(product, product), iterate, problem.eps)
        return problem.hessian_operator(x), iterated


def preconditioner(problem: Problem, x: Array, scale: Array | int) -> LinearMap:
    """The problem's preconditioner, or else the identity, for unknowns multiplied by `scale`."""
    solve = problem.preconditioner(x)
    if solve is None:
        return lambda r: r
    restrict = problem.restrict
    return lambda r: restrict(solve(restrict(r) * scale)) * scale + (r - restrict(r))
