"""Batches of points, one to a row: placing them in the box, and evaluating them."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.objective import Objective
from jaxopt_course.core.point import Point
from jaxopt_course.core.trees import select


def place(objective: Objective, units: Array) -> Array:
    """Points in the unit cube, one to a row, as points in the box."""
    lower, upper = objective.box
    return jax.vmap(lambda u: objective.project(lower + u * (upper - lower)))(units)


def to_units(objective: Objective, x: Array) -> Array:
    """The reverse of `place`, for one point."""
    lower, upper = objective.box
    return jnp.nan_to_num((x - lower) / (upper - lower))


def values_at(objective: Objective, points: Array) -> Array:
    """The cost at each row. One that is not finite counts as infinitely high."""
    values = jax.vmap(objective.value)(points)
    return jnp.where(jnp.isfinite(values), values, jnp.inf)


def lowest(point: Point, points: Array, values: Array) -> Point:
    i = jnp.argmin(values)
    return select(values[i] < point.value, point._replace(x=points[i], value=values[i]), point)
