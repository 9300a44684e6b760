"""The KKT conditions, as equations in x and the multipliers.

The rows with a multiplier stay active, and the multipliers of the others stay at zero.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.constrained.local import Local, balanced_sizes
from jaxopt_course.constrained.problem import Constrained
from jaxopt_course.core.conditions import Conditions, Factor
from jaxopt_course.core.point import largest_magnitude
from jaxopt_course.core.tolerances import HALF_DIGITS, LOOSE, NEARBY
from jaxopt_course.linalg.entries import only_rows
from jaxopt_course.linalg.factors.null_space import KKTFactor
from jaxopt_course.linalg.magnitudes import typical_magnitudes
from jaxopt_course.linalg.products import LinearMap, combine, dot


class KKT(Conditions[Constrained]):
    def stationary_value(self, problem: Constrained, z: Array) -> Array:
        x, y, _ = _parts(problem, z)
        return problem.lagrangian(y).value(x)

    def residual(self, problem: Constrained, z: Array) -> Array:
        x, y, is_active = _parts(problem, z)
        slope = problem.lagrangian(y).gradient(x)
        return jnp.concatenate([slope, jnp.where(is_active, -problem.constraints(x), y)])

    def linearize(self, problem: Constrained, z: Array) -> tuple[LinearMap, Factor]:
        n, (x, y, is_active) = problem.size, _parts(problem, z)
        point = problem.evaluate(x)._replace(dual=y, gradient=jnp.zeros_like(x))
        hessian, rows = problem.curvature(point), only_rows(point.jacobian, is_active)

        def product(v: Array) -> Array:
            top = dot(hessian, v[:n]) - combine(v[n:], rows)
            return jnp.concatenate([top, jnp.where(is_active, -dot(rows, v[:n]), v[n:])])

        frozen, (point, fixed, given) = problem.frozen(), lax.stop_gradient((point, hessian, rows))
        # The row of a bound has one entry, and says nothing of the sizes.
        given = only_rows(given, jnp.arange(y.size) < problem.given)
        least = NEARBY(problem.eps) * largest_magnitude(point.x)
        sizes = balanced_sizes(fixed, given, jnp.maximum(typical_magnitudes(point.x), least))
        local = Local.at(frozen, point, fixed, sizes)
        return product, _KKTMatrix(local, local.factor(frozen, is_active), is_active, problem.eps)


def _parts(problem: Constrained, z: Array) -> tuple[Array, Array, Array]:
    x, y = z[: problem.size], z[problem.size :]
    return x, y, problem.is_equality | (y != 0)


@dataclass(frozen=True)
class _KKTMatrix(Factor):
    """In the user's units, from its factor in the balanced ones."""

    local: Local
    factor: KKTFactor
    is_active: Array
    eps: float

    def solve(self, b: Array) -> Array:
        answer, is_met = self._solve(b)
        return jnp.where(is_met & self.factor.is_definite(self.eps), answer, jnp.nan)

    def solve_roughly(self, b: Array) -> Array:
        return self._solve(b)[0]

    def _solve(self, b: Array) -> tuple[Array, Array]:
        """Dependent rows can be pulled apart, and then no solution meets them all."""
        scaling, n = self.local.scaling, len(self.local.gradient)
        force = -scaling.cost * scaling.x * b[:n]
        gaps = jnp.where(self.is_active, scaling.rows * b[n:], 0)
        dx, dy = self.factor.step(force, gaps)
        missed = jnp.where(self.is_active, dot(self.local.jacobian, dx) + gaps, 0)
        terms = largest_magnitude(gaps) + largest_magnitude(dx)
        terms += HALF_DIGITS(self.eps) * largest_magnitude(force)
        dy = jnp.where(self.is_active, scaling.unscale(dy), b[n:])
        is_met = largest_magnitude(missed) <= LOOSE(self.eps) * terms
        return jnp.concatenate([scaling.x * dx, dy]), is_met
