"""Measuring the rounding error of a system's residuals at a point.

F is sampled on two short lines that lead away from the point. Third differences along a line
cancel the smooth part of F, and leave the rounding. Three samples further off show its scale.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_course.core.problem import Problem
from jaxopt_course.core.tolerances import HALF_DIGITS, NEARBY
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.magnitudes import working_size
from jaxopt_course.linalg.products import finite_part
from jaxopt_course.verdict.probes import probe

SAMPLES_PER_LINE = 8
EVALUATIONS = 2 * SAMPLES_PER_LINE + 4
# A residual may be this many times its measured rounding error.
MARGIN = 8
# A far sample is this share of the size of x away.
FAR = 1 / 16


class Survey(NamedTuple):
    """Each field has one entry for each equation."""

    residuals: Array
    error: Array  # From rounding F, and from rounding x.
    far: Array  # The larger magnitude at the far ends of the lines.
    outward: Array  # The residual at a multiple of x a little above one.
    is_level: Array  # Whether it is lost in rounding, or exactly zero, well away from x too.

    def is_rounding(self) -> Array:
        return jnp.all(jnp.abs(self.residuals) <= MARGIN * self.error)

    def is_small(self, eps: float) -> Array:
        """A function that oscillates between the samples looks like rounding, but does not grow."""
        return jnp.max(jnp.abs(self.residuals)) <= NEARBY(eps) * jnp.max(self.far)


def survey(problem: Problem, x: Array, extent: Array) -> Survey:
    size = working_size(x, extent)
    spacing = HALF_DIGITS(problem.eps) / 2
    first = generic_vector(x)
    second = first * -jnp.abs(generic_vector(x, 1)) if x.size == 1 else generic_vector(x, 1)
    directions = jnp.stack([first, second])
    if problem.bounded:  # A line that leaves by a bound would show nothing.
        lower, upper = problem.box
        inward = ((x <= lower).astype(x.dtype) - (x >= upper).astype(x.dtype))[None, :]
        directions = jnp.where(inward == 0, directions, inward * jnp.abs(directions))
    distances = np.array([spacing * (k + 1) for k in range(SAMPLES_PER_LINE)] + [FAR], x.dtype)
    along = (distances[None, :, None] * size[None, None, :]) * directions[:, None, :]
    moves = jnp.vstack([along.reshape(-1, x.size), FAR * x, jnp.zeros_like(x)])
    _, samples = probe(problem.output, problem.project, x, moves)
    lines, (outward, residuals) = samples[:-2].reshape(2, SAMPLES_PER_LINE + 1, -1), samples[-2:]
    close, far = lines[:, :-1], jnp.max(jnp.abs(finite_part(lines[:, -1])), axis=0)
    of_f = jnp.max(jnp.abs(finite_part(jnp.diff(close, 3, axis=1))), axis=(0, 1))
    slopes = (8 * close[:, 1] - 5 * close[:, 0] - 3 * close[:, 2]) / (2 * spacing)  # At x itself.
    of_x = problem.eps * jnp.max(jnp.abs(finite_part(slopes)), axis=0)
    # Exact arithmetic, as on a square near zero, shows no rounding. The samples still have some.
    error = of_f + of_x + problem.eps * jnp.max(jnp.abs(finite_part(close[:, 0])), axis=0)
    is_level = (jnp.abs(outward) <= error) & ((far <= error) | (error == 0))
    return Survey(residuals, error, far, outward, is_level)
