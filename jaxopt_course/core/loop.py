"""The one loop that runs every method.

    from a warm start, first try Newton's steps
    until there is a verdict:
        start the method from the best point
        while it is running: evaluate its trial point, let it step, count, record
        while the point is under review: review it

Each trip of the inner loop evaluates exactly one point, whether that is the start, a new iterate or
one more try of a line search, so no solve in a batch waits for another's line search. The review is
too costly for every trip, so it sits outside. It nearly always ends the solve at the first
time of asking; otherwise it has found a better point, beyond a saddle say, to restart from.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Generic, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_course.core.method import (
    Criterion,
    M,
    Method,
    P,
    Resumption,
    SelfStarting,
    Start,
    State,
    Trip,
    Verdict,
    W,
)
from jaxopt_course.core.point import ABSENT, Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.rarely import rarely
from jaxopt_course.core.result import History
from jaxopt_course.core.status import Reason, Status, first_that_holds, status_of
from jaxopt_course.core.tolerances import NEARBY
from jaxopt_course.core.trees import select, with_row
from jaxopt_course.core.warm import Origin, WarmStart
from jaxopt_course.tracing.jaxprs import Program


class Viewing(NamedTuple):
    """What the host has said of a running solve."""

    due: Array  # The next step that it is to be shown.
    began: Array  # The time of the first, on its clock.
    reason: Array  # Why the solve is to stop, or `RUNNING`.

    def wants(self, nit: Array) -> Array:
        return (nit >= self.due) & (self.reason < 0)


class Viewer(Protocol):
    """What shows a running solve to the host."""

    def show(
        self, problem: Problem, point: Point, nit: Array, viewing: Viewing, limits: "Limits"
    ) -> Viewing:
        """Show the point if its step is due."""

    def show_last(self, problem: Problem, point: Point, nit: Array, viewing: Viewing) -> None: ...


class Limits(NamedTuple):
    """These are traced, so that a new value does not recompile."""

    tol: Array | float | None
    max_steps: Array | np.ndarray | int
    max_seconds: Array | float | None = None
    clock: Array | None = None  # Solves with the same number share those seconds.


class Run(NamedTuple, Generic[W]):
    """The progress of a solve, apart from the method's own state."""

    best: Point
    reason: Array
    nit: Array
    nfev: Array
    watch: W
    history: History | None
    viewing: Viewing | None  # If there is a viewer.


@dataclass(frozen=True)
class Loop(Generic[P, M, W]):
    problem: P
    method: Method[P, M]
    criterion: Criterion[P, W]
    limits: Limits
    history_rows: int | None = None
    viewer: Viewer | None = None
    rescues: bool = True

    def solve(self, x0: Origin) -> Run[W]:
        def one_round(run: Run[W]) -> Run[W]:
            return self.review(self._round(run))

        run = self._from(x0, partial(lax.while_loop, lambda run: run.reason < 0, one_round))
        if self.viewer and run.viewing:
            self.viewer.show_last(self.problem, run.best, run.nit, run.viewing)
        return self.checked(run._replace(viewing=None))

    def checked(self, run: Run[W]) -> Run[W]:
        """No verdict stands if it rests on a sparse pattern that is wrong at the answer."""
        if not self.problem.has_pattern:
            return run
        is_judged = (run.reason >= 0) & (status_of(run.reason) != Status.STOPPED)
        is_judged &= run.best.is_finite
        is_wrong = is_judged & ~self.problem.pattern_fits(run.best)
        reason = first_that_holds((is_wrong, Reason.WRONG_PATTERN), otherwise=run.reason)
        return run._replace(reason=reason)

    def first_attempt(self, x0: Origin) -> Run[W]:
        return self._from(x0, self.attempt)

    def _from(self, x0: Origin, rounds: Callable[[Run[W]], Run[W]]) -> Run[W]:
        """XLA would hoist the method's start out of a loop that a warm solve never enters."""
        run = self.prepare(x0)
        is_warm = isinstance(x0, WarmStart)
        return rarely(run.reason < 0, partial(rounds, run), run) if is_warm else rounds(run)

    def attempt(self, run: Run[W]) -> Run[W]:
        """Solve with the certificate alone. A point that it declines stays under review."""

        def one_round(run: Run[W]) -> Run[W]:
            run = self._round(run)
            verdict = self.criterion.certify(self.problem, run.watch, run.best, self.limits.tol)
            settles = (run.reason == Reason.UNDER_REVIEW) & (verdict.reason != Reason.UNDER_REVIEW)
            return select(settles, self._apply(run, verdict), run)

        def goes_on(run: Run[W]) -> Array:
            return (run.reason < 0) & (run.reason != Reason.UNDER_REVIEW)

        return lax.while_loop(goes_on, one_round, run)

    def review(self, run: Run[W]) -> Run[W]:
        def once(run: Run[W]) -> Run[W]:
            run = self._apply(run, self._review(run))
            return self._show(run, run.best, run.reason == Reason.UNDER_REVIEW)

        return lax.while_loop(lambda run: run.reason == Reason.UNDER_REVIEW, once, run)

    def _review(self, run: Run[W]) -> Verdict[W]:
        case = self.problem, run.watch, run.best, self.limits.tol
        if self.rescues or not self.criterion.has_certificate(self.problem):
            return self.criterion.review(*case)
        verdict = self.criterion.certify(*case)
        declined = verdict.reason == Reason.UNDER_REVIEW, Reason.NOT_RESCUED
        return verdict._replace(reason=first_that_holds(declined, otherwise=verdict.reason))

    def begin(self, run: Run[W]) -> tuple[Run[W], State[M]]:
        """Start the method, and evaluate its start and no more."""
        started, state = self._restart(run)
        if isinstance(self.method, SelfStarting):
            return self._trips(started, state, lambda latest: latest.nfev == run.nfev)
        return self._judge_start(started), state

    def advance(self, run: Run[W], state: State[M]) -> tuple[Run[W], State[M]]:
        """Run to the next accepted step or to the verdict, whichever comes first."""

        def proceed(both: tuple[Run[W], State[M]]) -> tuple[Run[W], State[M]]:
            latest, state = self._trips(*both, lambda latest: latest.nit == run.nit)
            restarts = latest.reason < Reason.RUNNING
            latest = self.review(latest)
            restarts &= latest.reason < 0
            return lax.cond(restarts, self.begin, lambda latest: (latest, state), latest)

        return lax.while_loop(
            lambda both: (both[0].reason < 0) & (both[0].nit == run.nit), proceed, (run, state)
        )

    def prepare(self, x0: Origin) -> Run[W]:
        """A run that is ready for the method. From a warm start, it may be over already."""
        if not isinstance(x0, WarmStart):
            return self._at(x0)
        problem, criterion, limits = self.problem, self.criterion, self.limits
        x, dual = x0.point(problem)
        run = self._at(x)
        earlier = run.best if run.best.dual is None else run.best._replace(dual=dual)
        run = run._replace(watch=criterion.warmed(problem, run.watch, earlier))
        most = jnp.asarray(limits.max_steps, jnp.int32)
        newton = criterion.resumption(problem, run.watch, earlier, limits.tol, most)
        return self._resume(run, newton) if newton else run

    def _resume(self, run: Run[W], newton: Resumption[M, W]) -> Run[W]:
        def noted(run: Run[W], state: M) -> tuple[Run[W], M]:
            point, steps, _ = newton.progress(state)
            run = self._record(run._replace(best=point, nit=steps), point, run.reason)
            return self._show(run, point, ~point.is_blank), state

        run, state = lax.while_loop(
            lambda both: newton.progress(both[1]).goes_on & (both[0].reason < 0),
            lambda both: noted(both[0], newton.after(both[1])),
            noted(run, newton.first()),
        )
        point, reason, evaluations, watch = newton.verdict(state)
        is_spent = run.nit >= jnp.maximum(self.limits.max_steps, 1)
        reason = first_that_holds(
            (jnp.asarray(self._is_empty), Reason.RUNNING),  # The method's start will report it.
            (run.reason >= 0, run.reason),
            ((reason < 0) & is_spent, Reason.OUT_OF_STEPS),
            otherwise=reason,
        )
        return self._record(run._replace(best=point, nfev=evaluations, watch=watch), point, reason)

    def _at(self, x0: Array) -> Run[W]:
        """With nothing evaluated yet."""
        x0 = self.problem.project(x0)
        history = None
        if self.history_rows is not None:
            column = jnp.full(self.history_rows, jnp.nan, x0.dtype)
            path = jnp.full((self.history_rows, x0.size), jnp.nan, x0.dtype)
            history = History(path, column, column, column)
        zero, watch = jnp.int32(0), self.criterion.init(self.problem, x0)
        running = jnp.int32(Reason.RUNNING)
        viewing = Viewing(zero, zero, running) if self.viewer else None
        return Run(self._blank(x0).bare, running, zero, zero, watch, history, viewing)

    @cached_property
    def _evaluation(self) -> tuple[Program, list[Array]]:
        """It is traced once, for its shapes and for every use."""
        x = jax.ShapeDtypeStruct((self.problem.size,), self.problem.dtype)
        return Program.trace(partial(self.method.evaluate, self.problem.roughly()), x)

    def _evaluate(self, x: Array) -> Point:
        program, captured = self._evaluation
        return program(captured, x)

    def _blank(self, x: Array) -> Point:
        zeros = jax.tree.map(jnp.zeros_like, self._evaluation[0].outputs)
        return zeros._replace(x=x).blank

    def _round(self, run: Run[W]) -> Run[W]:
        """In lockstep, a solve that has ended takes no trips in the others' later rounds."""
        started, state = self._restart(run)
        reason = jnp.where(run.reason < 0, started.reason, run.reason)
        return self._trips(started._replace(reason=reason), state)[0]

    def _restart(self, run: Run[W]) -> tuple[Run[W], State[M]]:
        problem, method = self.problem, self.method
        x = jnp.where(run.reason == Reason.RUNNING_INSIDE, self._inside(run.best), run.best.x)
        x = problem.project(x)
        if isinstance(method, SelfStarting):
            state = method.first_state(problem, Start(self._blank(x), run.reason, run.watch))
            # The first trip will accept the start, which is not to count as a step.
            run = run._replace(reason=jnp.int32(Reason.RUNNING), nit=run.nit - 1)
            return run, state._replace(accepted=jnp.bool(False))
        state = method.first_state(problem, Start(self._evaluate(x), run.reason, run.watch))
        state = state._replace(trial=problem.project(state.trial), accepted=jnp.bool(False))
        trip = self._trip_to(
            state.point.blank, state.point, state._replace(accepted=jnp.bool(True))
        )
        watch, reason = self.criterion.begin(problem, run.watch, trip, self.limits.tol)
        reason = first_that_holds((self._is_empty, Reason.BAD_START), otherwise=reason)
        return self._count(run._replace(best=state.point.bare), state, watch, reason), state

    @property
    def _is_empty(self) -> Array | bool:
        return self.problem.bounded and self.problem.box.is_empty

    def _trips(
        self,
        run: Run[W],
        state: State[M],
        goes_on: Callable[[Run[W]], Array | bool] = lambda _: True,
    ) -> tuple[Run[W], State[M]]:
        is_admissible = jnp.all(jnp.isfinite(run.best.x)) & jnp.logical_not(self._is_empty)
        # A descending method's best point is its iterate, so the loop need not carry a copy.
        carried = ABSENT if self.method.descends else run.best
        run, state = lax.while_loop(
            lambda both: (both[0].reason == Reason.RUNNING) & goes_on(both[0]),
            lambda both: self._trip(*both, is_admissible),
            (run._replace(best=carried), state),
        )
        return self._judge_start(run._replace(best=run.best or state.point.bare)), state

    def _trip(self, run: Run[W], state: State[M], is_admissible: Array) -> tuple[Run[W], State[M]]:
        problem, method, before = self.problem, self.method, state.point
        has_rested, trial = jnp.asarray(method.is_resting(state)), self._evaluate(state.trial)
        state = method.step(problem.roughly(), state, trial)
        state = state._replace(
            trial=problem.project(state.trial), accepted=jnp.asarray(state.accepted)
        )
        trip = self._trip_to(before, trial, state)
        watch, reason = self.criterion.observe(problem, run.watch, trip, self.limits.tol)
        if not method.descends:
            unseen = run.watch, jnp.int32(Reason.RUNNING)
            watch, reason = select(has_rested, unseen, (watch, reason))
            improves = before.is_blank | (state.point.value <= run.best.value + run.best.noise)
            run = run._replace(best=select(improves, state.point.bare, run.best))
        if isinstance(method, SelfStarting):
            is_sound = is_admissible & (run.best or state.point).is_finite
            reason = first_that_holds((is_sound, reason), otherwise=Reason.BAD_START)
        return self._count(run, state, watch, reason), state

    def _trip_to(self, before: Point, trial: Point, state: State[M]) -> Trip:
        readings = self.method.readings_of(self.problem, state)
        return Trip(before, trial, state.point, state.trial, jnp.asarray(state.accepted), readings)

    def _judge_start(self, run: Run[W]) -> Run[W]:
        """A start that has failed on a bound or at a singularity gets one more try beside it."""
        problem, start = self.problem, run.best
        if not (problem.bounded or problem.is_singular):
            return run
        can_move = problem.is_singular & jnp.isfinite(start.value)
        if problem.bounded:
            can_move |= jnp.any((start.x == problem.box.lower) != (start.x == problem.box.upper))
        retries = (status_of(run.reason) == Status.NOT_FINITE) & (run.nfev == 1) & can_move
        cases = (self._is_empty, Reason.EMPTY_BOX), (retries, Reason.RUNNING_INSIDE)
        return run._replace(reason=first_that_holds(*cases, otherwise=run.reason))

    def _inside(self, start: Point) -> Array:
        """A cost is often undefined on its bounds, as log x is at zero, and fine just inside.

        Likewise √(xy) has a value at the origin, and a derivative only beside it.
        """
        problem, x = self.problem, start.x
        margin = NEARBY(problem.eps) * jnp.where(x == 0, 1, jnp.abs(x))
        moved = x
        if problem.is_singular:
            moved = problem.project(jnp.where(jnp.isfinite(start.value), x + margin, x))
        if not problem.bounded:
            return moved
        box = problem.box
        return jnp.where((moved == box.lower) | (moved == box.upper), box.inside(x, margin), moved)

    def _count(self, run: Run[W], state: State[M], watch: W, reason: Array) -> Run[W]:
        """The run after one more evaluation."""
        nit = run.nit + jnp.asarray(state.accepted, jnp.int32)
        run = run._replace(nit=nit, nfev=run.nfev + 1, watch=watch)
        run = self._record(run, state.point, self._within_budget(run, reason))
        return self._show(run, state.point)

    def _apply(self, run: Run[W], verdict: Verdict[W]) -> Run[W]:
        goes_on = verdict.reason < 0
        # A last correction of the final digits amends the last step, if there was one.
        moves = jnp.any(verdict.point.x != run.best.x)
        is_step = goes_on | ((run.nit == 0) & moves)
        spent = run.nit >= self.limits.max_steps
        cut_short = spent & (is_step | (status_of(verdict.reason) != Status.CONVERGED))
        reason = first_that_holds((cut_short, Reason.OUT_OF_STEPS), otherwise=verdict.reason)
        run = run._replace(
            best=select(cut_short & moves, run.best, verdict.point),
            reason=reason,
            nit=run.nit + (is_step & ~cut_short).astype(jnp.int32),
            nfev=run.nfev + verdict.evaluations,
            watch=verdict.watch,
        )
        recorded = self._record(run, run.best, reason)
        if self.method.descends:
            return recorded
        # The best point of a method that can climb need not be its last, whose row must stay.
        return select(
            (is_step & ~cut_short) | (status_of(reason) == Status.CONVERGED), recorded, run
        )

    def _within_budget(self, run: Run[W], reason: Array) -> Array:
        spent = (reason == Reason.RUNNING) & (run.nit >= self.limits.max_steps)
        wants_review = self.criterion.reviews_when_spent(self.limits.tol)
        ending = Reason.UNDER_REVIEW if wants_review else Reason.OUT_OF_STEPS
        return first_that_holds((spent, ending), otherwise=reason)

    def _show(self, run: Run[W], point: Point, wanted: Array | bool = True) -> Run[W]:
        if not (self.viewer and run.viewing):
            return run
        nit = jnp.where(wanted, run.nit, -1)
        viewing = self.viewer.show(self.problem, point, nit, run.viewing, self.limits)
        stops = (viewing.reason >= 0) & (run.reason < 0)
        reason = first_that_holds((stops, viewing.reason), otherwise=run.reason)
        return run._replace(viewing=viewing, reason=reason)

    def _record(self, run: Run[W], point: Point, reason: Array) -> Run[W]:
        """Set the reason, and write `point` into the history's row for the current step."""
        if run.history is None:
            return run._replace(reason=reason)
        step = jnp.where(run.nit > 0, point.x - run.history.x[run.nit - 1], 0)
        row = History(point.x, point.value, point.optimality, jnp.linalg.norm(step))
        history = jax.tree.map(lambda rows, entry: with_row(rows, run.nit, entry), run.history, row)
        return run._replace(reason=reason, history=history)
