"""Searches that bracket an acceptable step and then close in on it.

The search keeps `low`, the best sample so far, and `high`, a sample such that an acceptable
step lies between the two. It strides outward until it has a `high`, and then interpolates
(Nocedal and Wright, Numerical Optimization, section 3.5).
"""

from abc import abstractmethod
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.trees import select
from jaxopt_course.line_search.interpolation import cubic_minimum, quadratic_minimum
from jaxopt_course.line_search.search import LineSearch, Sample, Search, rise

# An outward stride is between these multiples of the one before.
SHORTEST_STRIDE, LONGEST_STRIDE = 1.1, 5.0
# A step this long is accepted however steep it is, so that an unbounded cost is found out.
LONGEST_STEP = 1e25
# An inner trial keeps to this part of the way from `low` to `high`, so the bracket must shrink.
NEAREST, FARTHEST = 0.02, 0.9
# How far to go toward a `high` that is not finite.
TOWARD_UNKNOWN = 0.25


class Bracket(NamedTuple):
    low: Sample
    high: Sample  # Its size is infinite until there is one.
    inner_trials: Array


class BracketingSearch(LineSearch[Bracket]):
    """Find a step that is both low enough and flat enough.

    At a kink no step is flat. After `max_inner_trials` the search returns to its lowest sample.
    """

    max_inner_trials: ClassVar[int]

    @abstractmethod
    def is_low(self, start: Sample, trial: Sample, noise: Array) -> Array: ...

    @abstractmethod
    def is_flat(self, start: Sample, trial: Sample) -> Array: ...

    def init(self, start: Sample) -> Search[Bracket]:
        beyond = start._replace(size=jnp.full_like(start.size, jnp.inf))
        return Search(jnp.ones_like(start.size), Bracket(start, beyond, jnp.int32(0)))

    def accepts(self, start: Sample, search: Search[Bracket], trial: Sample, noise: Array) -> Array:
        low = search.memory.low
        is_final = self.is_flat(start, trial) | (trial.size > LONGEST_STEP)
        return (self._is_best(start, low, trial, noise) & is_final) | (trial.size == low.size)

    def retry(
        self, start: Sample, search: Search[Bracket], trial: Sample, noise: Array
    ) -> Search[Bracket]:
        previous, high, inner_trials = search.memory
        is_best = self._is_best(start, previous, trial, noise)
        overshot = trial.slope * jnp.sign(high.size - previous.size) >= 0
        low = select(is_best, trial, previous)
        high = select(is_best, select(overshot, previous, high), trial)

        is_closed = jnp.isfinite(high.size)
        near, far = select(is_closed, (low, high), (previous, trial))
        size = near.size + _fraction(near, far, is_closed, noise) * (far.size - near.size)
        inner_trials += is_closed.astype(jnp.int32)
        settles = (low.size > 0) & (inner_trials > self.max_inner_trials)
        return Search(jnp.where(settles, low.size, size), Bracket(low, high, inner_trials))

    def _is_best(self, start: Sample, low: Sample, trial: Sample, noise: Array) -> Array:
        return self.is_low(start, trial, noise) & (rise(low, trial, noise) <= 0)


def _fraction(near: Sample, far: Sample, is_closed: Array, noise: Array) -> Array:
    """Where to try next, with `near` at 0 and `far` at 1."""
    width, climb = far.size - near.size, rise(near, far, noise)
    cubic = cubic_minimum(near.slope * width, far.slope * width, climb)
    outward = jnp.clip(jnp.where(cubic > 1, cubic, jnp.inf), SHORTEST_STRIDE, LONGEST_STRIDE)
    # Against a steep wall the cubic overshoots and the parabola undershoots (Moré and Thuente).
    parabola = quadratic_minimum(near.slope * width, climb)
    inward = jnp.where((climb > 0) & (parabola < cubic), (cubic + parabola) / 2, cubic)
    inward = jnp.clip(jnp.where(inward >= 0, inward, TOWARD_UNKNOWN), NEAREST, FARTHEST)
    return jnp.where(is_closed, inward, outward)
