"""Units in which a constrained problem is of moderate size near a point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.constrained.problem import Constrained
from jaxopt_course.core.point import Point, largest_magnitude
from jaxopt_course.linalg.entries import largest_along, scaled
from jaxopt_course.linalg.products import Matrix, positive_or

# A gradient is scaled only if it is outside this range, and then to the nearer end.
FLATTEST, STEEPEST = 1.0, 100.0
# An unknown is its own unit only if it is beyond this factor from one.
MODERATE = 10.0


class Linearization(NamedTuple):
    values: Array
    jacobian: Matrix


class Scaling(NamedTuple):
    x: Array  # The unit of each unknown. It is zero for one that is frozen.
    cost: Array  # The factor for the cost.
    rows: Array  # The factor for each constraint.

    def gradient(self, point: Point) -> Array:
        return self.cost * self.x * point.gradient

    def constraints(self, point: Point) -> Linearization:
        values, jacobian = point.output, point.jacobian
        return Linearization(self.rows * values, scaled(jacobian, self.rows, self.x))

    def hessian(self, hessian: Matrix) -> Matrix:
        return scaled(hessian, self.cost * self.x, self.x)

    def unscale(self, multipliers: Array) -> Array:
        return multipliers * self.rows / self.cost


def units(problem: Constrained, x: Array) -> Array:
    common = jnp.minimum(positive_or(MODERATE * largest_magnitude(x), 1), 1)
    return jnp.minimum(
        jnp.maximum(jnp.abs(x) / MODERATE, common), problem.box.upper - problem.box.lower
    )


def scaling_at(problem: Constrained, point: Point, unit: Array) -> Scaling:
    """A slope can be small by chance, so the value also has to be before a function is enlarged."""

    def factor(slope: Array, value: Array) -> Array:
        size = positive_or(jnp.maximum(slope, jnp.abs(value)), 1)
        return jnp.where(slope > STEEPEST, STEEPEST / slope, jnp.maximum(FLATTEST / size, 1))

    values, jacobian = point.output, point.jacobian
    rows = factor(largest_along(scaled(jacobian, None, unit), 1), values)
    return Scaling(unit, factor(largest_magnitude(unit * point.gradient), point.value), rows)
