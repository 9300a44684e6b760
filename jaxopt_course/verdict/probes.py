"""Evaluating a problem around a point, with one copy of its function in the program.

`probe` takes points that are known in advance. `sample` follows lines for as long as they are worth
it.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.trees import select

T = TypeVar("T")

MOST_SAMPLES = 24


def probe(
    measure: Callable[[Array], T], onto: Callable[[Array], Array], centre: Array, moves: Array
) -> tuple[Array, T]:
    """The point that each move leads to, once mapped `onto` the domain, and its measure."""

    def at(move: Array) -> tuple[Array, T]:
        x = onto(centre + move)
        return x, measure(x)

    return lax.map(at, moves)


class Line(NamedTuple):
    """The points x + (first·ratioᵏ + k·spacing)·direction, for k from zero up to `samples`."""

    direction: Array
    samples: Array | int
    first: Array | float = 1
    ratio: float = 1
    spacing: float = 0
    level: Array | float = -jnp.inf  # A value below this is progress.
    stops_at_rise: Array | float = jnp.inf  # It ends this far above the lowest value so far.

    def distance(self, k: Array) -> Array:
        k = jnp.asarray(k, self.direction.dtype)
        return self.first * self.ratio**k + k * self.spacing


class Samples(NamedTuple):
    values: dict[str, Array]  # One that was not taken is NaN, and one not defined is infinite.
    evaluations: Array
    gain: Array  # The most that any finite value is below its line's level.
    move: Array  # To that value.
    line: Array  # Its place among the lines.


def sample(problem: Problem, point: Point, lines: Mapping[str, Line]) -> Samples:
    """A line that comes nearer with each sample also ends when it makes progress."""
    dtype, index = point.x.dtype, jnp.arange(len(lines))
    # A chain of selections compiles as one operation, where stacking would take one for each.
    table = jnp.zeros((len(lines), len(Line._fields) - 1), dtype)
    places = jnp.arange(table.size).reshape(table.shape)
    for place, setting in enumerate(n for line in lines.values() for n in line[1:]):
        table = jnp.where(places == place, jnp.asarray(setting, dtype), table)

    def next_line(last: Array | int) -> Array:
        return jnp.min(jnp.where((index > last) & (table[:, 0] > 0), index, len(lines)))

    def take(carry: tuple[Array, Array, Array, Array, Samples]) -> tuple:
        row, k, lowest, values, found = carry
        direction = lax.select_n(row, *(line.direction for line in lines.values()))
        line = Line(direction, *table[row])
        move = line.distance(k) * direction
        value = problem.value(problem.project(point.x + move))
        value = jnp.where(jnp.isnan(value), jnp.inf, value)
        gain = jnp.where(jnp.isfinite(value), line.level - value, -jnp.inf)
        ends = ((gain > 0) & (line.ratio < 1)) | (value > lowest + line.stops_at_rise)
        ends |= k + 1 >= jnp.minimum(line.samples, MOST_SAMPLES)
        best = select(gain > found.gain, (gain, move, row), found[2:])
        return (
            jnp.where(ends, next_line(row), row),
            jnp.where(ends, 0, k + 1),
            jnp.where(ends, point.value, jnp.minimum(lowest, value)),
            jnp.where(jnp.arange(len(values)) == row * MOST_SAMPLES + k, value, values),
            Samples({}, found.evaluations + 1, *best),
        )

    untaken = jnp.full(len(lines) * MOST_SAMPLES, jnp.nan, dtype)
    nothing = Samples(
        {}, jnp.int32(0), jnp.zeros_like(point.value), jnp.zeros_like(point.x), index[0]
    )
    start = next_line(-1), index[0], point.value, untaken, nothing
    *_, values, found = lax.while_loop(lambda carry: carry[0] < len(lines), take, start)
    rows = values.reshape(len(lines), MOST_SAMPLES)
    return found._replace(values=dict(zip(lines, rows, strict=True)))
