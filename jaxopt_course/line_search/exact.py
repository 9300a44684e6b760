"""The exact line search: minimise the cost along the ray."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxopt_course.line_search.search import LineSearch, Sample, Search, rise
from jaxopt_course.line_search.wolfe import narrow_bracket, open_bracket


@dataclass(frozen=True)
class Exact(LineSearch):
    """Find a local minimum of φ, by bracketing and cubic interpolation.

    The slope must fall to √eps of its first value, which leaves the cost within rounding of the
    minimum along the ray. On a quadratic the interpolation is exact.
    """

    def init(self, start: Sample) -> Search:
        return open_bracket(start)

    def step(self, start: Sample, search: Search, trial: Sample, noise: Array) -> Search:
        lower = rise(start, trial, noise) <= 0
        tolerance = float(jnp.finfo(trial.slope.dtype).eps) ** 0.5
        flat = jnp.abs(trial.slope) <= tolerance * jnp.abs(start.slope)
        return narrow_bracket(search.memory, trial, lower, flat, noise, max_inner_trials=30)
