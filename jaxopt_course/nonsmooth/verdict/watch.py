"""What the verdict remembers of a solve, and the scales that it judges a point by."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.point import Point
from jaxopt_course.core.tolerances import ROUNDINGS
from jaxopt_course.linalg.products import dot
from jaxopt_course.nonsmooth.composite import Composite
from jaxopt_course.nonsmooth.conditions import Linearized
from jaxopt_course.verdict.height import height_over


class ProximalWatch(NamedTuple):
    start_size: Array
    start_value: Array
    extent: Array  # The largest magnitude that each component of x has had.
    steps: Array  # The method's `units`.
    rounding: Array  # Of the cost, as the method has measured it.
    target: Array
    trips: Array  # Since the method last started.
    reviewed: Array  # The cost at the last review.
    idle: Array  # Rounds in a row that did not lower it.
    softness: Array  # As in the polish's `Notes`, over all the reviews.
    descent: Array  # As in `Surroundings`, at the last review.


def noise_at(problem: Composite, point: Point) -> Array:
    """The gradient of f is not small at a solution, so the rounding of x shows in the cost."""
    return point.noise + problem.eps * dot(jnp.abs(point.gradient), jnp.abs(point.x)) / ROUNDINGS


def height_at(watch: ProximalWatch, point: Point, model: Linearized) -> Array:
    """The scale of the cost. An offset in x inflates one measure, and a steep start the other."""
    nearby = height_over(jnp.abs(point.x), point.gradient, model.hessian)
    return jnp.minimum(nearby, jnp.abs(watch.start_value - point.value))
