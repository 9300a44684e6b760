"""The one loop that runs every method.

    until there is a verdict:
        start the method from the best point
        while it is running: evaluate its trial point, let it step, count, record
        review the point where it stopped

Each trip of the inner loop evaluates exactly one point, whether that is a new iterate or one
more try of a line search, so no solve in a batch waits for another's line search. The review is
too costly for every trip, so it sits outside. It nearly always ends the solve at the first
time of asking; otherwise it has found a better point, beyond a saddle say, to restart from.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.method import Criterion, Method, State
from jaxopt_course.core.objective import Objective
from jaxopt_course.core.point import Point
from jaxopt_course.core.result import History
from jaxopt_course.core.status import Reason, Status, first_that_holds, status_of
from jaxopt_course.core.trees import select, with_row

STOP = -1  # In place of the number of the next step to show.


class Viewer(Protocol):
    """What shows a running solve to the host."""

    def show(self, objective: Objective, point: Point, nit: Array, due: Array) -> Array:
        """Show the point if step `due` has been reached. Return the next one due, or `STOP`."""

    def show_last(self, objective: Objective, point: Point, nit: Array, due: Array) -> None: ...


class Limits(NamedTuple):
    """These are traced, so that a new value does not recompile."""

    tol: Any
    max_steps: Any


class Run(NamedTuple):
    """The progress of a solve, apart from the method's own state."""

    best: Point
    reason: Array
    nit: Array
    nfev: Array
    watch: Any
    history: History | None
    due: Array | None  # The next step to show to the viewer, if there is one.


@dataclass(frozen=True)
class Loop:
    objective: Objective
    method: Method
    criterion: Criterion
    limits: Limits
    history_rows: int | None
    viewer: Viewer | None = None

    def solve(self, x0: Array) -> Run:
        def one_round(run: Run) -> Run:
            run, state = self.restart(run)
            run, _ = self._trips(run, state, lambda _: True)
            return self.conclude(run)

        run = lax.while_loop(lambda run: run.reason < 0, one_round, self.prepare(x0))
        if self.viewer and run.due is not None:
            self.viewer.show_last(self.objective, run.best, run.nit, run.due)
        return run._replace(due=None)

    def advance(self, run: Run, state: State) -> tuple[Run, State]:
        """Run to the next accepted step or to the verdict, whichever comes first."""

        def proceed(both: tuple[Run, State]) -> tuple[Run, State]:
            latest, state = self._trips(*both, lambda latest: latest.nit == run.nit)
            is_reviewed = latest.reason < Reason.RUNNING
            latest = self.conclude(latest)
            goes_on = is_reviewed & (latest.reason < 0)
            return lax.cond(goes_on, self.restart, lambda latest: (latest, state), latest)

        return lax.while_loop(
            lambda both: (both[0].reason < 0) & (both[0].nit == run.nit), proceed, (run, state)
        )

    def _trips(self, run: Run, state: State, goes_on: Callable[[Run], Any]) -> tuple[Run, State]:
        # A descending method's best point is its iterate, so the loop need not carry a copy.
        carried: Any = None if self.method.descends else run.best
        run, state = lax.while_loop(
            lambda both: (both[0].reason == Reason.RUNNING) & goes_on(both[0]),
            lambda both: self.trip(*both),
            (run._replace(best=carried), state),
        )
        return run._replace(best=run.best or state.point._replace(model=None)), state

    def prepare(self, x0: Array) -> Run:
        """A run at x0, with nothing evaluated yet."""
        x0 = self.objective.project(x0)
        shapes = jax.eval_shape(lambda x: self.method.evaluate(self.objective, x), x0)
        blank = jax.tree.map(jnp.zeros_like, shapes._replace(model=None))
        history = None
        if self.history_rows is not None:
            column = jnp.full(self.history_rows, jnp.nan, x0.dtype)
            path = jnp.full((self.history_rows, x0.size), jnp.nan, x0.dtype)
            history = History(path, column, column, column)
        zero = jnp.int32(0)
        running = jnp.int32(Reason.RUNNING)
        return Run(
            blank._replace(x=x0),
            running,
            zero,
            zero,
            self.criterion.init(self.objective, x0),
            history,
            zero if self.viewer else None,
        )

    def restart(self, run: Run) -> tuple[Run, State]:
        x = self.method.starting_point(
            self.objective, self.objective.project(run.best.x), run.watch
        )
        start = self.method.evaluate(self.objective, x)
        state = self.method.restart(self.objective, start, run.watch)
        state = state._replace(trial=self.objective.project(state.trial), accepted=jnp.bool(False))
        watch, reason = self.criterion.begin(self.objective, run.watch, state, self.limits.tol)
        reason = jnp.where(run.reason == Reason.UNDER_REVIEW, run.reason, reason)
        if self.objective.bounded:
            point, watch, reason = self._start_in_box(run, state.point, watch, reason)
            state = state._replace(point=point)
        best = state.point._replace(model=None)
        run = run._replace(best=best, nfev=run.nfev + 1, watch=watch)
        return self._show(self._record(run, best, self._within_budget(run, reason)), best), state

    def _start_in_box(
        self, run: Run, best: Point, watch: Any, reason: Array
    ) -> tuple[Point, Any, Array]:
        """A cost is often undefined on its bounds, as √x is at zero, and fine just inside."""
        box = self.objective.box
        inside = box.inside(
            best.x, self.objective.eps**0.25 * jnp.where(best.x == 0, 1, jnp.abs(best.x))
        )
        is_on_bound = (best.x == box.lower) | (best.x == box.upper)
        inside = jnp.where(is_on_bound, inside, best.x)
        retries = (reason == Reason.BAD_START) & (run.nfev == 0) & jnp.any(inside != best.x)
        reason = first_that_holds(
            (box.is_empty, Reason.EMPTY_BOX), (retries, Reason.STARTS_AGAIN), otherwise=reason
        )
        best = best._replace(x=jnp.where(retries, inside, best.x))
        return best, select(retries, run.watch, watch), reason

    def trip(self, run: Run, state: State) -> tuple[Run, State]:
        before, rested = state.point, jnp.asarray(self.method.is_resting(state))
        trial = self.method.evaluate(self.objective, state.trial)
        state = self.method.step(self.objective, state, trial)
        state = state._replace(trial=self.objective.project(state.trial))
        watch, reason = self.criterion.observe(
            self.objective, run.watch, before, trial, state, self.limits.tol
        )
        point = state.point._replace(model=None)
        if not self.method.descends:
            watch, reason = select(rested, (run.watch, jnp.int32(Reason.RUNNING)), (watch, reason))
            improved = point.value <= run.best.value + run.best.noise
            run = run._replace(best=select(improved, point, run.best))
        run = run._replace(
            nit=run.nit + jnp.asarray(state.accepted, jnp.int32),
            nfev=run.nfev + 1,
            watch=watch,
        )
        state = state._replace(accepted=jnp.asarray(state.accepted))
        return self._show(self._record(run, point, self._within_budget(run, reason)), point), state

    def conclude(self, run: Run) -> Run:
        return lax.cond(run.reason == Reason.UNDER_REVIEW, self._review, lambda run: run, run)

    def _review(self, run: Run) -> Run:
        verdict = self.criterion.review(self.objective, run.watch, run.best, self.limits.tol)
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

    def _within_budget(self, run: Run, reason: Array) -> Array:
        spent = (reason == Reason.RUNNING) & (run.nit >= self.limits.max_steps)
        wants_review = self.criterion.reviews_when_spent(self.limits.tol)
        ending = Reason.UNDER_REVIEW if wants_review else Reason.OUT_OF_STEPS
        return first_that_holds((spent, ending), otherwise=reason)

    def _show(self, run: Run, point: Point) -> Run:
        if not self.viewer or run.due is None:
            return run
        due = self.viewer.show(self.objective, point, run.nit, run.due)
        stops = (due == STOP) & (run.reason < 0)
        reason = first_that_holds((stops, Reason.BY_CALLBACK), otherwise=run.reason)
        return run._replace(due=due, reason=reason)

    def _record(self, run: Run, point: Point, reason: Array) -> Run:
        """Set the reason, and write `point` into the history's row for the current step."""
        if run.history is None:
            return run._replace(reason=reason)
        step = jnp.where(run.nit > 0, point.x - run.history.x[run.nit - 1], 0)
        row = History(point.x, point.value, point.optimality, jnp.linalg.norm(step))
        history = jax.tree.map(lambda rows, entry: with_row(rows, run.nit, entry), run.history, row)
        return run._replace(reason=reason, history=history)
