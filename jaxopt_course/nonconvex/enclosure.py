"""A cost that no point of a box is below."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.problem import Problem
from jaxopt_course.linalg.products import norm
from jaxopt_course.nonconvex.intervals import arithmetic as ia
from jaxopt_course.nonconvex.intervals.arithmetic import Interval
from jaxopt_course.nonconvex.intervals.interpreter import enclose


class Bounded(NamedTuple):
    low: Array  # The corners of a box that holds the lowest point of the one given.
    high: Array
    bound: Array
    promise: Array  # For each axis, how much a split across it should help.
    blur: Array  # The rounding in the cost at the centre.


def centre(low: Array, high: Array) -> Array:
    return jnp.clip(low / 2 + high / 2, low, high)


def by_intervals(problem: Problem, low: Array, high: Array) -> Bounded:
    """The cost's own enclosure is off in proportion to the box's width. The mean value theorem,
    f(c) + ∇f(box)·(box − c), is off in proportion to its square, where the cost is continuous."""
    box, c = Interval(low, high), centre(low, high)
    (natural, is_continuous), at_centre = (
        enclose(problem.value, box),
        enclose(problem.value, Interval(c, c))[0],
    )
    share = jnp.nan_to_num((high - low) / (problem.box.upper - problem.box.lower))
    blur = at_centre.high - at_centre.low
    try:
        slopes = enclose(problem.gradient, box)[0]
    except (NotImplementedError, TypeError):
        return Bounded(low, high, natural.low, share, blur)

    terms = ia.multiply(slopes, ia.outward(low - c, high - c))
    mean_value = ia.add(at_centre, ia.summed(jnp.sum, low.size, terms))
    bound = jnp.maximum(natural.low, jnp.where(is_continuous, mean_value.low, -jnp.inf))
    # If the cost only rises along an axis, its lowest point is on the face at the near end.
    rises, falls = is_continuous & (slopes.low > 0), is_continuous & (slopes.high < 0)
    low, high = jnp.where(falls, high, low), jnp.where(rises, low, high)
    is_informed = is_continuous & jnp.all(jnp.isfinite(terms.low))
    promise = jnp.where(low == high, 0, jnp.where(is_informed, terms.high - terms.low, share))
    return Bounded(low, high, bound, promise, blur)


def by_lipschitz(problem: Problem, low: Array, high: Array, constant: float) -> Bounded:
    value = problem.value(centre(low, high))
    fall, blur = constant * norm(high - low) / 2, problem.noise(value)
    bound = value - blur - fall * (1 + 8 * problem.eps)
    return Bounded(low, high, jnp.where(jnp.isfinite(bound), bound, -jnp.inf), high - low, blur)
