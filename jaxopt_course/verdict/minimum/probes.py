"""Sampling the cost along several lines from a point, with one copy of it in the program."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.objective import Objective
from jaxopt_course.core.point import Point
from jaxopt_course.core.trees import with_row

MOST_SAMPLES = 24


class Line(NamedTuple):
    """The points x + (first·ratioᵏ + k·spacing)·direction, for k from zero up to `count`."""

    direction: Array
    count: Array | int
    first: Array | float = 1
    ratio: float = 1
    spacing: float = 0
    stops_below: Array | float = -jnp.inf  # It ends at a value below this,
    stops_at_rise: Array | float = jnp.inf  # or at one this far above the lowest so far.

    def distance(self, k: Array) -> Array:
        k = jnp.asarray(k, self.direction.dtype)
        return self.first * self.ratio**k + k * self.spacing


def sample(
    objective: Objective, point: Point, lines: Mapping[str, Line]
) -> tuple[dict[str, Array], Array]:
    """The values on each line, and how many there are. One that was not taken is NaN, and one that
    is not defined is infinite."""
    dtype, index = point.x.dtype, jnp.arange(len(lines))
    settings = jnp.stack([jnp.asarray(n, dtype) for line in lines.values() for n in line[1:]])
    settings = settings.reshape(len(lines), -1)

    def next_line(last: Array | int) -> Array:
        return jnp.min(jnp.where((index > last) & (settings[:, 0] > 0), index, len(lines)))

    def take(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        row, k, lowest, values = carry
        direction = lax.select_n(row, *(line.direction for line in lines.values()))
        line = Line(direction, *settings[row])
        value = objective.value(objective.project(point.x + line.distance(k) * direction))
        value = jnp.where(jnp.isnan(value), jnp.inf, value)
        ends = (value < line.stops_below) & (value > -jnp.inf)
        ends |= (value > lowest + line.stops_at_rise) | (k + 1 >= line.count)
        ends |= k + 1 == MOST_SAMPLES
        return (
            jnp.where(ends, next_line(row), row),
            jnp.where(ends, 0, k + 1),
            jnp.where(ends, point.value, jnp.minimum(lowest, value)),
            with_row(values, row * MOST_SAMPLES + k, value),
        )

    untaken = jnp.broadcast_to(point.value * jnp.nan, len(lines) * MOST_SAMPLES)
    start: tuple[Array, ...] = next_line(-1), index[0], point.value, untaken
    values = lax.while_loop(lambda carry: carry[0] < len(lines), take, start)[3]
    rows = values.reshape(len(lines), MOST_SAMPLES)
    return dict(zip(lines, rows, strict=True)), jnp.sum(~jnp.isnan(values), dtype=jnp.int32)


def lowest_on(line: Line, values: Array) -> tuple[Array, Array]:
    """The lowest finite value, or infinity, and the move to it."""
    values = jnp.where(jnp.isfinite(values), values, jnp.inf)
    return jnp.min(values), line.distance(jnp.argmin(values)) * line.direction
