"""Batches of points, one to a row: placing them in the box, and evaluating them."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.trees import select


def place(problem: Problem, units: Array) -> Array:
    """Points in the unit cube, one to a row, as points in the box."""
    lower, upper = problem.box
    return jax.vmap(lambda u: problem.project(lower + u * (upper - lower)))(units)


def to_units(problem: Problem, x: Array) -> Array:
    """The reverse of `place`, for one point."""
    lower, upper = problem.box
    return jnp.nan_to_num((x - lower) / (upper - lower))


def values_at(problem: Problem, points: Array) -> Array:
    """The cost at each row. One that is not finite counts as infinitely high."""
    values = jax.vmap(problem.value)(points)
    return jnp.where(jnp.isfinite(values), values, jnp.inf)


def lowest(point: Point, points: Array, values: Array) -> Point:
    i = jnp.argmin(values)
    return select(values[i] < point.value, point._replace(x=points[i], value=values[i]), point)
