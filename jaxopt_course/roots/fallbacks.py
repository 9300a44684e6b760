"""What `root` does by default when Newton's method fails: other searches, from the same start.

One unknown gets a search for changes of sign, and Brent's method on each. A system gets the
dogleg, and then full Newton steps, which can leap over a minimum of ‖F‖ that traps any descent.
A small system gets both again from other starts. Each search ends with the usual verdict.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.bounds import Box
from jaxopt_course.core.loop import Limits, Loop
from jaxopt_course.core.method import Criterion, Method, Tol, Trip, Verdict
from jaxopt_course.core.point import Point
from jaxopt_course.core.rarely import rarely
from jaxopt_course.core.status import Reason, Status, first_that_holds, status_of
from jaxopt_course.core.tolerances import LOOSE
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.magnitudes import typical_magnitudes
from jaxopt_course.roots.brent import Brent
from jaxopt_course.roots.dogleg import Dogleg, Path, within
from jaxopt_course.roots.equations import Equations
from jaxopt_course.roots.newton import NewtonRaphson
from jaxopt_course.roots.sign_search import Scan, begin_scan, next_change
from jaxopt_course.roots.survey import Survey
from jaxopt_course.roots.verdict import RootWatch, SignChange, Vanishing, is_far_out

# Newton's method hands over after this many trials that do not halve the residual.
PATIENCE = 100
# The most steps in one search, starts for a small system, and changes of sign to look into.
STEPS, STARTS, CHANGES = 1_000, 3, 16


class Progress(NamedTuple):
    watch: RootWatch
    start: Array
    record: Array  # The residual's norm when it last halved.
    idle: Array  # Trials since then.
    may_fall_back: Array  # It does so once.

    @property
    def is_slow(self) -> Array:
        return self.may_fall_back & (self.idle >= PATIENCE)

    def after(self, review: Verdict[RootWatch]) -> "Progress":
        return self._replace(watch=review.watch, record=review.watch.record)


@dataclass(frozen=True)
class WithFallbacks(Criterion[Equations, Progress]):
    """`Vanishing`, with a rescue. However long that takes, it counts as one step."""

    usual: Vanishing = Vanishing()  # noqa: RUF009 (it is immutable)
    conditions = Vanishing.conditions

    def init(self, problem: Equations, x0: Array) -> Progress:
        watch = self.usual.init(problem, x0)
        return Progress(watch, x0, watch.record, watch.idle, jnp.bool(True))

    def observe(
        self, problem: Equations, watch: Progress, trip: Trip, tol: Tol
    ) -> tuple[Progress, Array]:
        inner, reason = self.usual.observe(problem, watch.watch, trip, tol)
        halves = trip.point.value < watch.record / 2
        watch = watch._replace(
            watch=inner,
            record=jnp.where(halves, trip.point.value, watch.record),
            idle=jnp.where(halves, 0, watch.idle + 1),
        )
        return watch, first_that_holds((watch.is_slow, Reason.UNDER_REVIEW), otherwise=reason)

    def has_certificate(self, problem: Equations) -> bool:
        return True

    def certify(self, problem: Equations, watch: Progress, point: Point, tol: Tol) -> Verdict:
        verdict = self.usual.review(problem, watch.watch, point, tol)
        declines = _has_failed(verdict.reason) & watch.may_fall_back
        reason = first_that_holds((declines, Reason.UNDER_REVIEW), otherwise=verdict.reason)
        return Verdict(verdict.point, reason, verdict.evaluations, watch.after(verdict))

    def review(self, problem: Equations, watch: Progress, point: Point, tol: Tol) -> Verdict:
        verdict = self.usual.review(problem, watch.watch, point, tol)
        is_wanted = _has_failed(verdict.reason) & watch.may_fall_back
        search = _bracket if problem.size == 1 else _try_again
        other = search(problem, watch, verdict, tol, is_wanted)
        is_found = is_wanted & ~_has_failed(other.reason)
        reason = first_that_holds(
            (is_found, Reason.UNDER_REVIEW),  # The move is a step, and the next review ends there.
            (is_wanted & watch.is_slow, Reason.RUNNING),
            otherwise=verdict.reason,
        )
        kept = select(is_found, other, verdict)
        watch = watch.after(kept)._replace(may_fall_back=watch.may_fall_back & ~is_wanted)
        return Verdict(kept.point, reason, other.evaluations, watch)


@dataclass(frozen=True)
class SignChangeIfClosed(SignChange):
    """For traced bounds. If one turns out to be infinite, there is no interval to narrow, and the
    rescue solves from the start as a direct call would. That counts as one step."""

    def begin(
        self, problem: Equations, watch: RootWatch, trip: Trip, tol: Tol
    ) -> tuple[RootWatch, Array]:
        watch, reason = super().begin(problem, watch, trip, tol)
        return watch, first_that_holds((_is_open(problem), Reason.UNDER_REVIEW), otherwise=reason)

    def has_certificate(self, problem: Equations) -> bool:
        return True

    def certify(self, problem: Equations, watch: RootWatch, point: Point, tol: Tol) -> Verdict:
        verdict = super().review(problem, watch, point, tol)
        declined = verdict._replace(reason=jnp.int32(Reason.UNDER_REVIEW), watch=watch)
        return select(_is_open(problem), declined, verdict)

    def review(self, problem: Equations, watch: RootWatch, point: Point, tol: Tol) -> Verdict:
        def from_start() -> Verdict:
            method = NewtonRaphson()
            limits = Limits(tol, method.default_max_steps)
            run = Loop(problem, method, WithFallbacks(), limits).solve(point.x)
            return Verdict(run.best, run.reason, run.nfev, watch)

        return rarely(_is_open(problem), from_start, self.certify(problem, watch, point, tol))


def _is_open(problem: Equations) -> Array:
    return jnp.any(jnp.isinf(jnp.stack(problem.box)))


def _has_failed(reason: Array) -> Array:
    """A root that rounding keeps short of `tol` is still the root."""
    is_over = (reason >= 0) & (reason != Reason.TOLERANCE_TOO_TIGHT)
    return is_over & (status_of(reason) != Status.CONVERGED)


class _VanishingNearStart(Vanishing):
    """A search can roam to where rounding is coarse enough to hide that there is no root."""

    def is_root(self, watch: RootWatch, x: Array, around: Survey, eps: float) -> Array:
        is_coarse = jnp.max(around.error) > LOOSE(eps) * watch.first
        is_hidden = is_coarse & is_far_out(x, watch.start_size)
        return super().is_root(watch, x, around, eps) & ~is_hidden


class _SignChangeNearStart(_VanishingNearStart, SignChange):
    pass


@dataclass(frozen=True)
class _Leaping(Dogleg):
    """If it leaps, it takes Newton's whole step wherever F is finite. Both share one program."""

    leaps: Array

    def accepts(self, ratio: Array) -> Array:
        return jnp.where(self.leaps, ratio != -jnp.inf, super().accepts(ratio))

    def propose(self, path: Path, radius: Array, accepted: Array) -> tuple[Array, Array]:
        unlimited = jnp.where(accepted, jnp.inf, radius)
        leap = unlimited, within(path.newton, unlimited)
        return select(self.leaps, leap, super().propose(path, radius, accepted))


def _try_again(
    problem: Equations, progress: Progress, failure: Verdict, tol: Tol, is_wanted: Array
) -> Verdict:
    x0, searches = progress.start, 2 * (STARTS if problem.is_small else 1)

    def search(carry: tuple[Array, Verdict]) -> tuple[Array, Verdict]:
        k, last = carry
        moved = x0 + typical_magnitudes(x0) * generic_vector(x0, k) / 2
        start, method = jnp.where(k < 2, x0, moved), _Leaping(k % 2 == 1)
        return k + 1, _search(
            problem, method, _VanishingNearStart(), start, progress.watch, last, tol
        )

    def goes_on(carry: tuple[Array, Verdict]) -> Array:
        return is_wanted & _has_failed(carry[1].reason) & (carry[0] < searches)

    return lax.while_loop(goes_on, search, (jnp.int32(0), failure))[1]


def _bracket(
    problem: Equations, progress: Progress, failure: Verdict, tol: Tol, is_wanted: Array
) -> Verdict:
    x0 = progress.start

    def search(carry: tuple[Array, Scan, Verdict]) -> tuple[Array, Scan, Verdict]:
        k, scan, last = carry
        scan = next_change(problem, x0, scan)
        box = Box(scan.ends[:1], scan.ends[1:])
        between = problem.within(box)
        found = _search(
            between, Brent(), _SignChangeNearStart(), box.lower, progress.watch, last, tol
        )
        return (
            jnp.where(scan.has_change, k + 1, CHANGES),
            scan,
            select(scan.has_change, found, last),
        )

    def goes_on(carry: tuple[Array, Scan, Verdict]) -> Array:
        return is_wanted & _has_failed(carry[2].reason) & (carry[0] < CHANGES)

    _, scan, verdict = lax.while_loop(goes_on, search, (jnp.int32(0), begin_scan(x0), failure))
    return verdict._replace(evaluations=verdict.evaluations + scan.samples)


def _search(
    problem: Equations,
    method: Method,
    criterion: Vanishing,
    start: Array,
    origin: RootWatch,
    last: Verdict,
    tol: Tol,
) -> Verdict:
    """One whole solve. Its evaluations are added to those of the `last`."""
    loop = Loop(problem, method, criterion, Limits(tol, STEPS))
    run = loop.prepare(start)
    # Whether x has gone far out is judged from the user's start.
    watch = run.watch._replace(start_size=origin.start_size, first=origin.first)
    run = loop.attempt(run._replace(watch=watch))
    return Verdict(run.best, run.reason, last.evaluations + run.nfev, run.watch)
