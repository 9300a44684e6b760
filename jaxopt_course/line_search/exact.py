"""The exact line search: minimise the cost along the ray."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.tolerances import HALF_DIGITS
from jaxopt_course.line_search.bracketing import BracketingSearch
from jaxopt_course.line_search.search import Sample, rise


@dataclass(frozen=True)
class Exact(BracketingSearch):
    """Find a local minimum of φ, by bracketing and cubic interpolation.

    The slope must fall to √eps of its first value, which leaves the cost within rounding of the
    minimum along the ray. On a quadratic the interpolation is exact.
    """

    max_inner_trials: ClassVar[int] = 30

    def is_low(self, start: Sample, trial: Sample, noise: Array) -> Array:
        return rise(start, trial, noise) <= 0

    def is_flat(self, start: Sample, trial: Sample) -> Array:
        tolerance = HALF_DIGITS(jnp.finfo(trial.slope.dtype).eps)
        return jnp.abs(trial.slope) <= tolerance * jnp.abs(start.slope)
