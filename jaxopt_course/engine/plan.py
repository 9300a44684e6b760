"""The program that turns a checked call into a `Result`, under any transform."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.loop import Limits, Loop, Run
from jaxopt_course.core.method import Criterion, Method
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem, Report
from jaxopt_course.core.result import Result, with_passive
from jaxopt_course.core.status import Status, status_of
from jaxopt_course.core.warm import Origin, StartLeaves, origin_of
from jaxopt_course.differences.primitive import HOST_CALL
from jaxopt_course.engine.batching.kernel import is_switched_off
from jaxopt_course.engine.batching.schedule import with_batching
from jaxopt_course.engine.batching.watched import watched_schedule
from jaxopt_course.engine.compiled import MOST_COMPILED, compiled
from jaxopt_course.engine.implicit import is_smooth, with_implicit_derivatives
from jaxopt_course.engine.method_key import method_key
from jaxopt_course.engine.monitor import Monitor
from jaxopt_course.tracing.hazards import KINK_NAMES
from jaxopt_course.tracing.jaxprs import Program
from jaxopt_course.tracing.recent import Recent

T = TypeVar("T")


class Estimator(Protocol):
    """What works out the errors of a solution. It is hashable."""

    def check(self, problem: Problem) -> None: ...

    def add_to(
        self, result: Result, problem: Problem, point: Point, is_smooth: Array
    ) -> Result: ...


@dataclass(eq=False)
class Plan:
    """What shapes the compiled program, besides the structure of the problem."""

    method: Method
    criterion: Criterion
    history_rows: int | None
    monitor: Monitor
    errors: Estimator | None = None
    rescues: bool = True
    is_shared: bool = False  # Whether later calls can find it.

    def shared(self, problem: Problem) -> "Plan":
        """The like plan that an earlier call compiled for such a problem, or else this one."""
        settings = method_key(self.method, problem, self.criterion)
        if settings is None:
            return replace(self, is_shared=False)
        # The hash of a pytree's structure leaves out its static fields.
        kind = problem.function.traced, jax.tree.structure(problem), is_switched_off()
        key: tuple = (
            kind,
            settings,
            self.criterion,
            self.history_rows,
            self.monitor.key,
            self.errors,
            self.rescues,
        )
        plan = _plans.get(key, lambda: replace(self, is_shared=True))
        plan.method = self.method  # The earlier object may have been changed since.
        return plan

    def jitted(self, function: Callable[..., T], effort: int | None = None) -> Callable[..., T]:
        """`function(plan, ...)`, compiled."""
        key = (self, function) if self.is_shared else None
        return compiled(key, partial(function, self), effort)

    def without_bar(self) -> "Plan":
        return replace(self, monitor=replace(self.monitor, bar=None)) if self.monitor.bar else self

    def loop(self, problem: Problem, limits: Limits) -> Loop:
        quiet = self.quiet_loop(problem, limits)
        return replace(quiet, history_rows=self.history_rows, viewer=self.monitor)

    def quiet_loop(self, problem: Problem, limits: Limits) -> Loop:
        """One that neither records nor shows its steps."""
        if limits.tol is not None:
            limits = limits._replace(tol=jnp.asarray(limits.tol, problem.dtype))
        return Loop(problem, self.method, self.criterion, limits, rescues=self.rescues)

    def solve(self, start: StartLeaves, problem: Problem, limits: Limits) -> Result:
        x0 = origin_of(problem, start)

        def trace(plan: Plan) -> tuple[Program, list[Array]]:
            # This lifts out any traced setting, such as a batched learning rate.
            return Program.trace(plan._solve, x0, problem, limits)

        (program, captured), schedule = trace(self), None
        if self.monitor:
            quiet = program if self.monitor.bar is None else trace(self.without_bar())[0]
            schedule = watched_schedule(program, quiet, self.monitor)
        batched = with_batching(program, schedule)
        uses_host = HOST_CALL in program.primitives or self.errors is not None
        problem = problem.with_own_record((x0, captured, limits)) if uses_host else problem
        solution = with_implicit_derivatives(
            lambda x0, problem, settings: batched(settings[0], x0, problem, settings[1]),
            self.criterion,
        )
        result = self.result(*solution(x0, problem, (captured, limits)), problem, limits)
        return problem.with_calls(result) if uses_host else result

    def _solve(self, x0: Origin, problem: Problem, limits: Limits) -> Run:
        return self._summary(self.loop(problem, limits).solve(x0))

    def _summary(self, run: Run) -> Run:
        """The watch gives way to the fields that it reports, since a batch stores all of a run."""
        return run._replace(watch=self.criterion.reported(run.watch, run.best))

    def attempt(self, start: StartLeaves, problem: Problem, limits: Limits) -> Result:
        """With no rescue and no derivative. What the certificate declines stays under review."""

        def attempt(x0: Origin, problem: Problem, limits: Limits) -> Run:
            loop = self.loop(problem, limits)
            return self._summary(loop.checked(loop.first_attempt(x0)))

        arguments = origin_of(problem, start), problem, limits
        program, captured = Program.trace(attempt, *arguments)
        run = with_batching(program)(captured, *arguments)
        return self.result(run, problem.report(run.best.x), problem, limits)

    def result_of(self, run: Run, problem: Problem, limits: Limits) -> Result:
        checked = self._summary(self.loop(problem, limits).checked(run))
        return self.result(checked, problem.report(run.best.x), problem, limits)

    def result(self, run: Run, report: Report, problem: Problem, limits: Limits) -> Result:
        """The run is a `_summary`."""
        status = status_of(run.reason)
        result = Result(
            x=problem.unflatten(run.best.x),
            fun=run.best.value,
            success=status == Status.CONVERGED,
            status=status,
            nit=run.nit,
            nfev=run.nfev,
            optimality=run.best.optimality,
            aux=report.aux,
            residuals=report.residuals,
            history=run.history and run.history._replace(x=problem.unflatten(run.history.x)),
            _reason=run.reason,
            _tol=jnp.asarray(0 if limits.tol is None else limits.tol, run.best.x.dtype),
            _precision=problem.function.traced.precision.name,
            _kinks=jnp.int32(sum(1 << KINK_NAMES.index(name) for name in problem.kinks)),
            _culprits=jnp.zeros(problem.layout.size, bool),
        )
        result = problem.complete(replace(result, **run.watch), run.best)
        if self.errors is not None:
            smooth = is_smooth(self.criterion, problem, run) if problem.kinks else jnp.bool(True)
            result = self.errors.add_to(result, problem, run.best, smooth)
        return with_passive(result, problem.function.passive)


_plans: Recent[Plan] = Recent(MOST_COMPILED)
