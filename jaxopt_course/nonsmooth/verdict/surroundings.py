"""What the cost does along its direction of least curvature, beside a fixed point.

It falls there if the point is a saddle, or lies in a valley too narrow for Newton's method.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxopt_course.core.point import Point, largest_magnitude
from jaxopt_course.core.tolerances import ABOVE_ROUNDING, NEARBY, ROUNDINGS, SETTLED, STABLE, TIGHT
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.magnitudes import working_size
from jaxopt_course.linalg.products import dot, norm, positive_or
from jaxopt_course.nonsmooth.composite import Composite
from jaxopt_course.nonsmooth.conditions import Linearized
from jaxopt_course.nonsmooth.verdict.watch import ProximalWatch, height_at, noise_at
from jaxopt_course.verdict.probes import probe

# The search for that direction takes at most so many products with the Hessian.
PRODUCTS_FOR_PROBE = 20
# The first pair of probes is `NEARBY`. The others go this far, as shares of the size of x.
FAR, NEAR = 1e-1, 1e-3


class Surroundings(NamedTuple):
    lowest: Point  # The probe with the least cost.
    falls: Array  # Whether that is lower than any rounding could explain.
    descent: Array  # In a sloping valley, the fall across the first two probes. Otherwise zero.
    evaluations: int


def survey(problem: Composite, watch: ProximalWatch, point: Point, weakest: Array) -> Surroundings:
    """`weakest` is a direction of negative curvature if one is known, or else zero."""
    steps, model = watch.steps, Linearized(problem, point.x, watch.steps)
    size = working_size(point.x, watch.extent)
    found = model.free_curvature(generic_vector(steps), NEARBY(problem.eps), PRODUCTS_FOR_PROBE)
    direction = model.unit * jnp.where(found.indefinite, found.direction, found.x)
    direction = jnp.where(jnp.any(weakest != 0), weakest, direction)
    direction /= positive_or(largest_magnitude(direction / size), 1)

    shares = [sign * share for share in (NEARBY(problem.eps), NEAR, FAR) for sign in (1, -1)]
    moves = jnp.array(shares, steps.dtype)[:, None] * direction[None, :]

    def probes(t: ArrayLike, centre: Array, moves: Array) -> tuple[Array, tuple[Array, Array]]:
        onto = partial(problem.prox, steps=t)
        return probe(lambda x: (problem.value(x), problem.penalty(x)), onto, centre, moves)

    probed = probes(steps, point.x - steps * point.gradient, moves)
    if problem.kinks:
        # The gradient at a kink may hold x against a side from which the cost falls. A vanishing
        # step only projects, where a full one would let the penalty take these probes back to x.
        away = NEAR * size * jnp.abs(generic_vector(steps))
        sides = probes(jnp.finfo(steps.dtype).tiny, point.x, jnp.stack([-away, away]))
        probed = jax.tree.map(lambda *parts: jnp.concatenate(parts), probed, sides)
    points, (smooth, penalties) = probed
    values = jnp.where(jnp.isfinite(smooth + penalties), smooth + penalties, jnp.inf)
    drops, noise = point.value - values, noise_at(problem, point)
    margin = SETTLED * noise + ROUNDINGS * watch.rounding
    falls = jnp.max(drops) > margin + TIGHT(problem.eps) * height_at(watch, point, model)

    # That margin allows for a cost whose terms cancel, and so hides a narrow valley. Unlike
    # rounding, a real slope predicts the difference between opposite probes.
    ahead, behind = drops[0::2], drops[1::2]
    predicted = dot(points[1::2] - points[0::2], point.gradient) + penalties[1::2] - penalties[0::2]
    leeway, drop = STABLE * jnp.abs(predicted), jnp.maximum(ahead, behind)
    # At a cost of zero, the rounding of x acts through the curvature alone.
    at_zero = (ABOVE_ROUNDING * problem.eps * norm(model.scale * point.x)) ** 2
    is_clear = drop > jnp.maximum(ABOVE_ROUNDING * noise + at_zero, leeway)
    in_valley = jnp.any(is_clear & (jnp.abs(ahead - behind - predicted) < leeway))
    # The values may fail to confirm a slope a second time. It is still real if it has not changed.
    descent = jnp.abs(predicted[0])
    in_valley |= jnp.abs(descent - watch.descent) < watch.descent / 2
    descent = jnp.where(in_valley, descent, 0)
    lowest = point._replace(x=points[jnp.argmin(values)], value=jnp.min(values))
    return Surroundings(lowest, falls, descent, len(values))
