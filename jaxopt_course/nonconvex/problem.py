"""A cost to be searched over a box, with the random key of the search.

A search compares points by one number. With constraints that is the cost plus an exact penalty: a
weighted sum of the violations, which has the constrained minima among its own if the weights exceed
the multipliers. Local solves work on the constraints themselves.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.constrained.problem import Constrained
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.result import Result
from jaxopt_course.linalg.products import finite_part, positive_or
from jaxopt_course.nonconvex.box import place
from jaxopt_course.nonconvex.draws import uniform

# The points from which the spreads are measured.
SAMPLE = 256
# A violation as large as a constraint's spread over the box costs this many of the cost's spreads.
# In those units a multiplier is seldom beyond a few tens.
PENALTY = 1e3


class Ends(NamedTuple):
    """The lowest point of each run of a job."""

    points: Array
    values: Array
    evaluations: Array | int


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class Landscape(Problem):
    seed: Array  # Two words for the default generator.
    ends: Ends | None = None  # Those of all the rounds, if they have been run already.

    def key(self, index: Array) -> Array:
        return jax.random.fold_in(jax.random.wrap_key_data(self.seed, impl="threefry2x32"), index)

    def sample(self, count: int) -> Array:
        """Random points in the box, one to a row."""
        return place(self, uniform(self.seed, 0, (count, self.size)).astype(self.dtype))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class ConstrainedLandscape(Landscape):
    spreads: Array  # Of the cost and of each constraint, over the box.
    median: Array  # Of the cost.

    @property
    def constrained(self) -> Constrained:
        return Constrained(self.function, self.bounds)

    @classmethod
    def of(cls, plain: Landscape) -> Self:
        """The spreads are median deviations, and take the units out of the penalty."""
        frozen = plain.frozen()
        outputs = lax.map(Constrained(frozen.function).output, frozen.sample(SAMPLE))
        outputs = jnp.where(jnp.isfinite(outputs), outputs, jnp.nan)
        medians = jnp.nanmedian(outputs, axis=0, keepdims=True)
        deviations = jnp.abs(outputs - medians)
        usual, most = jnp.nanmedian(deviations, axis=0), jnp.nanmax(deviations, axis=0)
        spreads = positive_or(usual, positive_or(most, 1))
        median = finite_part(medians[0, 0])
        return cls(plain.function, plain.bounds, seed=plain.seed, spreads=spreads, median=median)

    def cost_and_penalty(self, x: Array) -> tuple[Array, Array]:
        """A constraint often bars a pole of the cost, so the weight grows as the cost falls."""
        given = Constrained(self.function)
        output = given.output(x)
        share = jnp.sum(jnp.abs(given.violations(output[1:])) / self.spreads[1:])
        weight = PENALTY * jnp.maximum(self.spreads[0], self.median - output[0])
        return output[0], jnp.where(share == 0, 0, weight * share)

    def at_solution(self, x: Array) -> Self:
        return self

    def value(self, x: Array) -> Array:
        return jnp.add(*self.cost_and_penalty(x))

    def evaluate_value(self, x: Array) -> Point:
        dual = jnp.zeros(self.constrained.is_equality.size, x.dtype)
        return super().evaluate_value(x)._replace(dual=dual)

    def complete(self, result: Result, point: Point) -> Result:
        return self.constrained.complete(result, point)
