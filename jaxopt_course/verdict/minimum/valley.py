"""Recognising a valley of minima, such as a symmetry of the cost gives.

x is displaced in a generic direction of the Hessian's null space, and Newton's steps in the other
directions alone bring it back to the floor (the reduction of Lyapunov and Schmidt). An analytic
function that is not constant has a slope at a generic point. So if the whole gradient then vanishes
at the same cost, the floor is level in every flat direction, and x is no saddle.

Rounding would hide the slope after too short a displacement. So that is lengthened until the terms
beyond the quadratic are far above rounding, or else until it outreaches the search in `escape`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.tolerances import COARSE, HALF_DIGITS, NEARBY, ROUNDINGS, SETTLED
from jaxopt_course.linalg.factors.cholesky import ShiftedCholesky, cholesky_with_shift
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.products import dot
from jaxopt_course.verdict.minimum.findings import Site

# A cost whose operations read fewer numbers than this in all is sampled so quickly that the test
# would save less time than it takes to compile.
LEAST_WORK = 1000
# A displacement grows by the first factor, until it is the second multiple of each unknown's reach.
GROWTH, LONGEST = 4, 8
MOST_SAMPLES = 24


class Progress(NamedTuple):
    """The state of the test."""

    is_running: Array
    is_level: Array  # Whether it has passed.
    displaces: Array  # Whether the next sample is a displacement, and not Newton's step.
    length: Array  # Of that displacement, in reaches.
    last: Point
    error: Array  # gᵀ(H + σ)⁻¹g at the sample before the last. A slope along the floor counts too.


@dataclass(frozen=True)
class Valley:
    """The test at one point.

    With H scaled to a unit diagonal, σ(H + σ)⁻¹ keeps the directions whose curvature is below σ.
    """

    site: Site
    reach: Array  # For each unknown, a move that would change the cost by about its own size.
    factor: ShiftedCholesky  # Of H + σ.
    first: Progress

    def next_sample(self, now: Progress) -> tuple[Array, Array]:
        """Where to sample, and the error at the last sample."""
        weights, gradient = self.factor.shift * self.factor.scale**2, now.last.gradient
        displacement = now.length * self.reach * generic_vector(self.reach)
        damped = self.factor.solve(jnp.where(now.displaces, weights * displacement, gradient))
        flat = self.factor.solve(weights * damped)
        # A displacement keeps only its flat part, and Newton's step keeps all but that.
        x = jnp.where(now.displaces, self.site.point.x + flat, now.last.x + flat - damped)
        error = jnp.where(now.displaces, jnp.inf, dot(gradient, damped))
        return jnp.where(self.site.model.is_free, x, self.site.point.x), error

    def after(self, now: Progress, x: Array, error: Array, trial: Point, count: Array) -> Progress:
        """The state after the sample at x. The test is given up at a bound, or if it is slow."""
        site, (point, model, *_) = self.site, self.site
        move = x - point.x
        excess = (
            trial.value - point.value - dot(move, point.gradient + dot(model.hessian, move) / 2)
        )
        visible = HALF_DIGITS(model.eps) * jnp.abs(point.value) + SETTLED * site.margin
        is_short = now.displaces & (jnp.abs(excess) < visible) & (now.length < LONGEST)

        # The second term is the error of a gradient that comes from the rounding of x alone.
        rounding = point.noise + ROUNDINGS * model.eps * site.cancellation / self.factor.shift
        has_ended = error <= rounding
        converges = trial.is_finite & jnp.all(trial.x == x) & (error <= now.error / 2)
        return Progress(
            is_running=converges & ~has_ended & (count < MOST_SAMPLES),
            is_level=has_ended & (now.last.value <= point.value + site.margin),
            displaces=is_short,
            length=GROWTH * now.length,
            last=trial,
            error=error,
        )


def valley_at(problem: Problem, site: Site, reach: Array, is_curved: Array) -> Valley | None:
    """The test, if it suits the cost. One with kinks may be level on one side of x alone.

    It is not started unless each free unknown `is_curved`, with a curvature of its own to set its
    reach. The others may lie on a plateau, where one direction shows little.
    """
    model, scale = site.model, site.model.factor.scale
    if problem.kinks or problem.program.work < LEAST_WORK or not isinstance(model.hessian, Array):
        return None
    shift = jnp.asarray(NEARBY(model.eps), scale.dtype)
    factor, is_definite = cholesky_with_shift(model.hessian, scale, shift)
    first = Progress(
        is_running=is_definite & jnp.all(is_curved | ~model.is_free),
        is_level=jnp.bool(False),
        displaces=jnp.bool(True),
        length=jnp.full_like(shift, 2 * COARSE(model.eps)),
        last=site.point,
        error=jnp.full_like(shift, jnp.inf),
    )
    return Valley(site, reach, factor, first)
