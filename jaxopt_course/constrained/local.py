"""The quadratic model of a constrained problem at a point, in units that balance it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.constrained.kkt import active_factor
from jaxopt_course.constrained.problem import Constrained
from jaxopt_course.constrained.scaling import Scaling
from jaxopt_course.core.point import Point, largest_magnitude
from jaxopt_course.core.tolerances import HALF_DIGITS
from jaxopt_course.linalg.entries import largest_along, magnitudes, scaled, sum_along
from jaxopt_course.linalg.factors.null_space import KKTFactor
from jaxopt_course.linalg.products import Matrix, combine, diagonal, dot, positive_or

# Each round about halves the logarithm of what imbalance is left.
BALANCING_ROUNDS = 8


class Local(NamedTuple):
    """The problem near a point, in units of the size of x, with its largest terms near one."""

    scaling: Scaling
    gradient: Array
    hessian: Matrix
    values: Array
    jacobian: Matrix
    multipliers: Array

    @classmethod
    def at(cls, problem: Constrained, point: Point, hessian: Matrix, size: Array) -> "Local":
        rows = 1 / positive_or(dot(magnitudes(point.jacobian), size), 1)
        terms = jnp.abs(point.gradient) + dot(magnitudes(hessian), size)
        cost = 1 / positive_or(largest_magnitude(jnp.where(problem.is_frozen, 0, terms * size)), 1)
        scaling = Scaling(size, cost, rows)
        multipliers = point.dual * cost / rows
        return cls(
            scaling,
            scaling.gradient(point),
            scaling.hessian(hessian),
            *scaling.constraints(point),
            multipliers,
        )

    @property
    def terms(self) -> Array:
        """The size of each unknown's own part in the cost."""
        return jnp.abs(self.gradient) + sum_along(magnitudes(self.hessian), 1)

    def factor(self, problem: Constrained, is_active: Array) -> KKTFactor:
        """An unknown with a small part is enlarged, or the others would hide its curvature."""
        is_curved = largest_along(self.hessian, 1) > 0
        unit = jnp.where(is_curved, lax.rsqrt(positive_or(self.terms, 1)), 1)
        return self.factor_in(problem, unit, is_active, HALF_DIGITS(problem.eps))

    def factor_in(
        self, problem: Constrained, unit: Array, is_active: Array, first_shift: float
    ) -> KKTFactor:
        hessian, rows = scaled(self.hessian, unit, unit), scaled(self.jacobian, None, unit)
        factor = active_factor(problem, hessian, rows, is_active, first_shift)
        return factor.in_units(unit)


def balanced_sizes(hessian: Matrix, rows: Matrix, guess: Array) -> Array:
    """Sizes at which the unknowns have like shares in the curvature and in these rows.

    An unknown that is in neither keeps the guess. This is Sinkhorn's balancing, with half steps.
    """
    own, entries = jnp.abs(diagonal(hessian)), magnitudes(rows)

    def balance(_: Array, sizes: Array) -> Array:
        curvatures = own * sizes * sizes
        shares = curvatures / positive_or(jnp.mean(curvatures), 1)
        shares += sizes * combine(1 / positive_or(dot(entries, sizes), jnp.inf), entries)
        mean = jnp.sum(shares) / jnp.sum(shares > 0, dtype=shares.dtype)
        return sizes * lax.rsqrt(positive_or(shares / mean, 1))

    return lax.fori_loop(0, BALANCING_ROUNDS, balance, guess)
