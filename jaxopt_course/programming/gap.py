"""The gap between the best integer point and the bound on all others."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.tolerances import WORKING
from jaxopt_course.programming.program import QuadraticProgram
from jaxopt_course.programming.scaled import Scaled


class Search(NamedTuple):
    best: Array  # The cost of the best integer point, or infinity.
    bound: Array  # No integer point costs less.

    def gap(self, program: Scaled) -> Array:
        return jnp.where(self.best < jnp.inf, (self.best - self.bound) * program.cost_unit, jnp.inf)


def negligible_cost(program: Scaled, cost: Array) -> Array:
    """A difference from this cost that is no more than rounding, in the user's units too."""
    return WORKING(program.eps) * (jnp.minimum(1 / program.cost_unit, 1) + jnp.abs(cost))


def cutoff(problem: QuadraticProgram, program: Scaled, best: Array) -> Array:
    """A node whose bound is this or more holds nothing better than `best`."""
    q, slight = problem.coefficients.q, negligible_cost(program, best)
    is_whole = jnp.all(jnp.where(problem.is_integer, q == jnp.round(q), q == 0))
    # If every cost is a whole number, a better point is better by at least one.
    margin = jnp.maximum(jnp.where(is_whole, 1 / program.cost_unit - 100 * slight, 0), slight)
    return jnp.where(best < jnp.inf, best - margin, jnp.inf)
