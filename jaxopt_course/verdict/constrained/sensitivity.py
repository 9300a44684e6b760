"""How a constrained solution and its multipliers move with the data.

The rows with a multiplier stay active, and the others stay out of it. The unknowns are x followed
by the multipliers.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.constrained.problem import Constrained
from jaxopt_course.core.method import Criterion, W
from jaxopt_course.core.point import largest_magnitude
from jaxopt_course.core.tolerances import HALF_DIGITS, LOOSE, NEARBY, STABLE
from jaxopt_course.linalg.entries import only_rows
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.magnitudes import typical_magnitudes
from jaxopt_course.linalg.products import combine, dot
from jaxopt_course.verdict.constrained.polish import Local

C = TypeVar("C", bound=Constrained)


def _parts(problem: Constrained, unknowns: Array) -> tuple[Array, Array, Array]:
    x, y = unknowns[: problem.size], unknowns[problem.size :]
    return x, y, problem.is_equality | (y != 0)


class ActiveSetDerivatives(Criterion[C, W]):
    def stationary_value(self, problem: C, unknowns: Array) -> Array:
        x, y, _ = _parts(problem, unknowns)
        return problem.lagrangian(y).value(x)

    def condition(self, problem: C, unknowns: Array) -> Array:
        x, y, is_active = _parts(problem, unknowns)
        slope = problem.lagrangian(y).gradient(x)
        return jnp.concatenate([slope, jnp.where(is_active, -problem.constraints(x), y)])

    def inverse_jacobian(self, problem: C, unknowns: Array) -> Callable[[Array], Array]:
        return _solver(problem, unknowns)


def _solver(problem: Constrained, unknowns: Array) -> Callable[[Array], Array]:
    """A solver for the symmetric Jacobian of the condition. NaN if the solution is not isolated."""
    n, eps = problem.size, problem.eps
    x, y, is_active = _parts(problem, unknowns)
    point = problem.evaluate(x)._replace(dual=y)
    hessian, rows = problem.curvature(point), only_rows(point.jacobian, is_active)

    def apply(v: Array) -> Array:
        top = dot(hessian, v[:n]) - combine(v[n:], rows)
        return jnp.concatenate([top, jnp.where(is_active, -dot(rows, v[:n]), v[n:])])

    frozen, point = problem.frozen(), lax.stop_gradient(point)
    size = jnp.maximum(typical_magnitudes(point.x), NEARBY(eps) * largest_magnitude(point.x))
    local = Local.at(frozen, point, size)
    factor, scaling = local.factor(frozen, is_active), local.scaling

    # A curvature that only reflects the error in x does not survive a slight move.
    weak = factor.step(generic_vector(x), jnp.zeros_like(local.values))[0]
    nearby = frozen.project(point.x + HALF_DIGITS(eps) * size * generic_vector(x, 1))
    other = scaling.hessian(frozen.curvature(point._replace(x=nearby)))
    change = jax.tree.map(jnp.subtract, other, local.hessian)
    drift = factor.step(dot(change, weak), jnp.zeros_like(local.values))[0]
    is_regular = factor.is_definite(eps) & (
        largest_magnitude(drift) <= STABLE * largest_magnitude(weak) + eps
    )

    def solve(_: Callable[[Array], Array], b: Array) -> Array:
        gaps = jnp.where(is_active, scaling.rows * b[n:], 0)
        force = -scaling.cost * size * b[:n]
        dx, dy = factor.step(force, gaps)
        # Dependent rows can be pulled apart, and then no solution moves with them.
        missed = jnp.where(is_active, dot(local.jacobian, dx) + gaps, 0)
        is_met = largest_magnitude(missed) <= LOOSE(eps) * (
            largest_magnitude(gaps)
            + largest_magnitude(dx)
            + HALF_DIGITS(eps) * largest_magnitude(force)
        )
        answer = jnp.concatenate([size * dx, jnp.where(is_active, scaling.unscale(dy), b[n:])])
        return jnp.where(jnp.all(b == 0), 0, jnp.where(is_regular & is_met, answer, jnp.nan))

    return lambda b: lax.custom_linear_solve(apply, b, solve, symmetric=True)
