"""Two ways to look for a lower point than the one where a method stopped."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.objective import Objective
from jaxopt_course.core.point import Point
from jaxopt_course.linalg.products import dot, positive_or
from jaxopt_course.optimality.curvature import Quadratic

# The factor between one probe's length and the next, and the most probes in one direction.
STRIDE = 8
MAX_PROBES = 40
# The walk along the weakest direction starts and ends at these multiples of the size of x.
LONGEST_FIRST_STRIDE = 1 / 64
FARTHEST = 4


class NewtonProbe(NamedTuple):
    point: Point  # The last one tried.
    fell: Array  # Whether its value is clearly lower.
    flattened: Array  # Whether it is the full step, no higher, and with under half the slope.
    zeroed: Array  # Whether it fell by a shortcut to zero, and not by Newton's step.
    slope_ratio: Array
    noise: Array  # The largest error seen in a value, over steps too short to matter.
    evaluations: Array


def try_newton_step(
    objective: Objective,
    point: Point,
    model: Quadratic,
    start_value: Array,
    vanishing: Array,
    wanted: Array,
) -> NewtonProbe:
    """Try Newton's step, then shorter ones while they promise a decrease that could be seen.

    The shift of a singular Hessian makes that step creep. So there, a shortcut is tried first:
    the components of x that are `vanishing` are set to zero.
    """
    step, slope = model.step, -2 * model.promise
    is_slight = jnp.max(jnp.abs(step)) <= objective.eps**0.5 * jnp.max(jnp.abs(point.x))
    allowance = point.noise + jnp.where(is_slight, model.cancellation, model.in_terms)
    ceiling = jnp.minimum(point.value + allowance, start_value)

    def attempt(carry: tuple[NewtonProbe, Array, Array]) -> tuple[NewtonProbe, Array, Array]:
        last, size, _ = carry
        shortcut = size > 1
        move = jnp.where(shortcut, jnp.where(vanishing, -point.x, 0), size * step)
        trial = objective.evaluate(objective.project(point.x + move))
        fall, promised = point.value - trial.value, -size * slope
        fell = trial.is_finite & (fall > point.noise) & (fall > promised / 100)
        ratio = jnp.abs(dot(trial.gradient, step) / slope)
        flattened = trial.is_finite & (size == 1) & (ratio < 0.5) & (trial.value <= ceiling)
        # Over so short a step a smooth cost is linear, and what the slopes miss is rounding.
        is_tiny = jnp.all(jnp.abs(move) <= objective.eps**0.75 * jnp.abs(point.x))
        error = jnp.abs(fall) - promised * jnp.maximum(ratio, 1)
        noise = jnp.maximum(last.noise, jnp.where(is_tiny & trial.is_finite, error, 0))
        probe = NewtonProbe(
            trial, fell, flattened, fell & shortcut, ratio, noise, last.evaluations + 1
        )
        visible = shortcut | ((promised > point.noise) & jnp.any(trial.x != point.x))
        return probe, size / STRIDE, ~fell & ~flattened & visible & (last.evaluations < MAX_PROBES)

    no, one = jnp.bool(False), jnp.ones_like(slope)
    nothing = NewtonProbe(point, no, no, no, one, point.noise, jnp.int32(0))
    first = jnp.where(model.singular & jnp.any(vanishing), STRIDE, one)
    return lax.while_loop(lambda carry: carry[2], attempt, (nothing, first, wanted))[0]


class Walk(NamedTuple):
    distance: Array  # To the lowest point, in multiples of the direction. Zero if none is lower.
    value: Array
    rose: Array  # Whether the cost was seen to rise on either side.
    reach: Array  # The longest stride taken.
    evaluations: Array


def walk_weakest_direction(
    objective: Objective, point: Point, model: Quadratic, wanted: Array
) -> Walk:
    """Walk outward both ways in growing strides, each until the cost clearly rises.

    This leaves saddles and maxima, and also flat ones such as x³ at zero that the Hessian does
    not reveal. It turns back at the first rise, so it does not wander into another basin.
    """
    slope = dot(point.gradient, model.weakest)
    convex = model.curvature > 0
    to_vertex = jnp.where(convex, jnp.abs(slope) / model.curvature, 0)
    # A fall that the quadratic model expects is only the tolerance at work.
    margin = 2 * point.noise + jnp.where(model.indefinite, 0, model.cancellation)
    expected = 4 * to_vertex * jnp.abs(slope)
    telling = jnp.maximum(jnp.sqrt(8 * margin / jnp.abs(model.curvature)), STRIDE * to_vertex)
    first = jnp.clip(positive_or(telling, objective.eps**0.5), max=LONGEST_FIRST_STRIDE)
    first = jnp.maximum(first, STRIDE * objective.eps)
    farthest = jnp.maximum(FARTHEST, jnp.where(model.indefinite, STRIDE * telling, 0))
    downhill = jnp.where(slope > 0, -first, first)

    def stride(carry: tuple[Walk, Array, Array]) -> tuple[Walk, Array, Array]:
        walk, distance, sides = carry
        value = objective.value(objective.project(point.x + distance * model.weakest))
        lower = jnp.isfinite(value) & (value < jnp.minimum(walk.value, target))
        rose = ~(value <= walk.value + margin)
        walk = Walk(
            jnp.where(lower, distance, walk.distance),
            jnp.where(lower, value, walk.value),
            walk.rose | rose,
            jnp.maximum(walk.reach, jnp.abs(distance)),
            walk.evaluations + 1,
        )
        turn = rose | ~(jnp.abs(distance) < farthest)
        sides = jnp.where(turn, jnp.where(walk.distance != 0, 0, sides - 1), sides)
        return walk, jnp.where(turn, -downhill, STRIDE * distance), sides

    target = point.value - margin - expected
    zero = jnp.zeros_like(slope)
    start = Walk(zero, point.value, jnp.bool(False), zero, jnp.int32(0))
    sides = 2 * wanted.astype(jnp.int32)
    return lax.while_loop(lambda carry: carry[2] > 0, stride, (start, downhill, sides))[0]
