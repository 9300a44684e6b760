"""Stage 1: when a method that uses gradients stops.

Short steps and a steady cost show that a method has run out of progress, not that it has
arrived. So these cheap tests, made on every trip, never declare success. They hand the point to
the certificate, and that hands what it cannot settle to the rescue.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.method import Criterion, P, Tol, Trip, Verdict
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.rarely import rarely
from jaxopt_course.core.status import Reason, first_that_holds
from jaxopt_course.core.tolerances import HALF_DIGITS, SETTLED
from jaxopt_course.linalg.magnitudes import relative_size
from jaxopt_course.verdict.kink import has_slight_kink
from jaxopt_course.verdict.minimum.certificate import (
    GradientPolish,
    NewtonOnGradient,
    certify,
    quick_polish,
)
from jaxopt_course.verdict.minimum.conditions import ZeroGradient
from jaxopt_course.verdict.minimum.curvature import LocalModel, exact_model
from jaxopt_course.verdict.minimum.rescue import rescue
from jaxopt_course.verdict.minimum.watch import MinimumWatch
from jaxopt_course.verdict.runaway import falls_forever, first_value, has_run_away

# Idle steps in a row before a review. Momentum and warm-up schedules idle for longer.
PATIENCE = 8
PATIENCE_WITHOUT_DESCENT = 100
MAX_REJECTIONS = 100
# A fit hands over at a step of this share of x, if that is so many times shorter than the last.
WITHIN_REACH, CONTRACTION = 6e-5, 10
# With differences, the Hessian's steps are cheaper than a method's from this share of x on.
# An unknown that is this many times as large as its travel is taken to hold an offset.
SHORTEST_BY_DIFFERENCES, OFFSET = 3e-6, 1e2


class Steps(NamedTuple):
    """A method's last and next steps, beside the sizes of the unknowns."""

    last: Array  # Its length, as a share of x.
    next: Array
    sizes: Array
    was_level: Array  # Whether the last was accepted, and changed the cost by rounding alone.

    def next_is_within(self, share: Array | float) -> Array:
        """Comparisons take a CPU much less time than the maximum of ratios would."""
        return jnp.all(jnp.abs(self.next) <= share * self.sizes)

    def are_over(self, eps: float, tol: Tol) -> Array:
        """With half the digits right, one Newton step supplies the rest."""
        has_half = tol is None and self.was_level & self.next_is_within(HALF_DIGITS(eps))
        return self.next_is_within(SETTLED * eps) | has_half

    @property
    def are_within_reach(self) -> Array:
        """A fit's steps are short and shrinking fast, so Newton's steps can take over.

        Those need no Jacobian, and converge faster than a fit whose residuals do not vanish.
        """
        return self.next_is_within(jnp.minimum(WITHIN_REACH, self.last / CONTRACTION))


@dataclass(frozen=True)
class Stationarity(Criterion[P, MinimumWatch]):
    """A solution has a vanishing gradient and no direction in which the cost falls."""

    descends: bool
    conditions = ZeroGradient()

    def init(self, problem: P, x0: Array) -> MinimumWatch:
        return MinimumWatch.at(x0, problem.has_residuals)

    def observe(
        self, problem: P, watch: MinimumWatch, trip: Trip, tol: Tol
    ) -> tuple[MinimumWatch, Array]:
        (before, trial, point, following, accepted, _), eps = trip, problem.eps
        watch = watch._replace(start_value=first_value(watch.start_value, point))
        # While the cost keeps halving, a component that tends to zero is followed much further.
        has_halved = 2 * jnp.abs(point.value) < jnp.abs(before.value)
        floor = jnp.where(has_halved | ~accepted, eps * watch.extent, watch.extent)
        is_level = jnp.abs(point.value - before.value) <= before.noise
        is_idle = is_level & (point.optimality >= watch.lowest_optimality)
        steps = Steps(
            last=relative_size(point.x - before.x, point.x, floor),
            next=following - point.x,
            sizes=jnp.maximum(jnp.abs(point.x), floor),
            was_level=accepted & is_level,
        )

        if self.descends:
            has_climbed = jnp.bool(False)
            is_still = self.is_still(problem, watch, trip, steps, tol)
        else:  # A momentum that turns round also makes a short step, but not a tiny gradient.
            has_climbed = point.value > watch.start_value + point.noise
            is_still = point.optimality < HALF_DIGITS(eps) * before.optimality
            is_still &= steps.next_is_within(SETTLED * eps)
            is_idle |= steps.last <= SETTLED * eps

        is_clear = accepted & (watch.rejected == 0) & ~is_level
        watch = watch._replace(
            extent=jnp.maximum(watch.extent, jnp.where(has_climbed, 0, jnp.abs(point.x))),
            obstacle=_obstacle(trial, jnp.where(is_clear, 0, watch.obstacle)),
            model_is_level=problem.model_is_level(point),
            lowest_optimality=jnp.minimum(
                point.optimality, jnp.where(is_level, watch.lowest_optimality, jnp.inf)
            ),
            idle=jnp.where(accepted, jnp.where(is_idle, watch.idle + 1, 0), watch.idle),
            rejected=jnp.where(accepted, 0, watch.rejected + 1),
        )
        patience = PATIENCE if self.descends else PATIENCE_WITHOUT_DESCENT
        is_stuck = (watch.idle >= patience) | (watch.rejected >= MAX_REJECTIONS)
        stops = point.meets(tol) | is_still | is_stuck
        return watch, first_that_holds(
            (falls_forever(point, watch.start_size, watch.start_value), Reason.FALLS_FOREVER),
            (has_climbed & (stops | has_run_away(point.x, watch.start_size)), Reason.DIVERGED),
            (stops, Reason.UNDER_REVIEW),
            otherwise=Reason.RUNNING,
        )

    def is_still(
        self, problem: P, watch: MinimumWatch, trip: Trip, steps: Steps, tol: Tol
    ) -> Array:
        """Whether a descending method has done its part, and the certificate is to take over."""
        is_over = steps.are_over(problem.eps, tol)
        if problem.by_differences:  # Their errors would keep the steps from getting any shorter.
            sizes = jnp.minimum(watch.extent, OFFSET * jnp.abs(trip.point.x - watch.start))
            is_over |= jnp.all(jnp.abs(steps.next) <= SHORTEST_BY_DIFFERENCES * sizes)
        if problem.has_residuals and problem.is_small:
            return is_over | (trip.accepted & steps.are_within_reach)
        return is_over

    def has_certificate(self, problem: P) -> bool:
        return problem.is_small

    def certify(
        self, problem: P, watch: MinimumWatch, point: Point, tol: Tol
    ) -> Verdict[MinimumWatch]:
        if not problem.is_small:
            return Verdict(point, jnp.int32(Reason.UNDER_REVIEW), jnp.int32(0), watch)
        if problem.by_differences:  # A fit's forward differences are checked, and nearly always do.
            problem = problem.roughly() if problem.has_residuals else problem
            point = _afresh(problem, point)
        polished = quick_polish(problem, watch, point, tol, self.descends)
        return certify(watch, point, polished, tol, problem.eps)

    def review(
        self, problem: P, watch: MinimumWatch, point: Point, tol: Tol
    ) -> Verdict[MinimumWatch]:
        if not problem.by_differences:
            return self._with_exact_model(problem, watch, point, tol)
        first = self.certify(problem, watch, point, tol)

        def in_full() -> Verdict[MinimumWatch]:
            return self._with_exact_model(problem, watch, _afresh(problem, point), tol)

        return rarely(first.reason == Reason.UNDER_REVIEW, in_full, first)

    def _with_exact_model(
        self, problem: P, watch: MinimumWatch, point: Point, tol: Tol
    ) -> Verdict[MinimumWatch]:
        model = exact_model(problem, point, watch.extent, ~point.meets(tol))
        polished = NewtonOnGradient(problem, watch, point, tol, self.descends, model).run()
        verdict = certify(watch, point, polished, tol, problem.eps)
        rare = partial(self.rescue, problem, watch, point, model, polished, tol)
        return rarely(verdict.reason == Reason.UNDER_REVIEW, rare, verdict)

    def rescue(
        self,
        problem: P,
        watch: MinimumWatch,
        point: Point,
        model: LocalModel,
        polished: GradientPolish,
        tol: Tol,
    ) -> Verdict[MinimumWatch]:
        return rescue(problem, watch, point, model, polished, tol, self.descends)

    def is_smooth(self, problem: P, point: Point) -> Array | bool:
        """The kinks in a `while_loop` are nearly always those of an integrator's step control."""
        if not problem.kinks or "while" in problem.program.primitives:
            return True
        return ~has_slight_kink(problem, point)

    def reviews_when_spent(self, tol: Tol) -> bool:
        """A method that can climb may reach the rounding floor and bounce off it for ever."""
        return not self.descends and tol is None

    def reported(self, watch: MinimumWatch, point: Point) -> dict[str, Array]:
        culprits = jnp.where(point.is_finite, watch.culprits, ~jnp.isfinite(point.gradient))
        return {"_culprits": culprits}


def _afresh(problem: Problem, point: Point) -> Point:
    """The method's last differences may have been coarser than those that a verdict gets."""
    fresh = problem.evaluate(point.x)
    return fresh._replace(noise=jnp.maximum(fresh.noise, point.noise))


def _obstacle(trial: Point, earlier: Array) -> Array:
    kind = jnp.where(trial.value == -jnp.inf, trial.value, jnp.nan)
    return jnp.where(trial.is_finite, earlier, kind)
