"""The program that turns a checked call into a `Result`, under any transform."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import jax.numpy as jnp

from jaxopt_course.core.loop import Limits, Loop, Run
from jaxopt_course.core.method import Criterion, Method
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.result import Result
from jaxopt_course.core.status import Status, status_of
from jaxopt_course.engine.batching.kernel import is_switched_off
from jaxopt_course.engine.batching.schedule import with_batching
from jaxopt_course.engine.batching.watched import watched_schedule
from jaxopt_course.engine.compiled import MOST_COMPILED, compiled
from jaxopt_course.engine.implicit import with_implicit_derivatives
from jaxopt_course.engine.method_key import method_key
from jaxopt_course.engine.monitor import Monitor
from jaxopt_course.tracing.hazards import KINK_NAMES
from jaxopt_course.tracing.jaxprs import Program
from jaxopt_course.tracing.recent import Recent


class Estimator(Protocol):
    """What works out the errors of a solution. It is hashable."""

    def check(self, problem: Problem) -> None: ...

    def add_to(self, result: Result, problem: Problem, point: Point) -> Result: ...


@dataclass(eq=False)
class Plan:
    """The part of a call that shapes the compiled program."""

    template: Problem  # It holds no data.
    method: Method
    criterion: Criterion
    history_rows: int | None
    monitor: Monitor
    errors: Estimator | None = None
    is_shared: bool = False  # Whether later calls can find it.

    @classmethod
    def of(
        cls,
        problem: Problem,
        method: Method,
        criterion: Criterion,
        history_rows: int | None,
        monitor: Monitor,
        errors: Estimator | None = None,
    ) -> "Plan":
        """The plan that an earlier call compiled, or else a new one."""
        new = cls(problem.with_data([]), method, criterion, history_rows, monitor, errors)
        settings = method_key(method, problem, criterion)
        if settings is None:
            return new
        shape = problem.traced, type(problem), problem.key, errors
        key: Any = shape, settings, criterion, history_rows, monitor.key, is_switched_off()
        plan = _plans.get(key, lambda: new)
        plan.method = method  # The earlier object may have been changed since.
        plan.is_shared = True
        return plan

    def jitted(self, function: Callable[..., Any], effort: int | None = None) -> Callable[..., Any]:
        """`function(plan, ...)`, compiled."""
        key = (self, function) if self.is_shared else None
        return compiled(key, partial(function, self), effort)

    def without_bar(self) -> "Plan":
        return replace(self, monitor=Monitor(self.monitor.callback))

    def loop(self, data: list[Any], limits: Limits) -> Loop:
        quiet = self.quiet_loop(self.template.with_data(data), limits)
        return replace(quiet, history_rows=self.history_rows, viewer=self.monitor)

    def quiet_loop(self, problem: Problem, limits: Limits) -> Loop:
        """One that neither records nor shows its steps."""
        if limits.tol is not None:
            limits = limits._replace(tol=jnp.asarray(limits.tol, problem.layout.dtype))
        return Loop(problem, self.method, self.criterion, limits, None)

    def solve(self, leaves: list[Any], data: list[Any], limits: Limits) -> Result:
        x0 = self.template.layout.flatten(leaves)

        def trace(plan: Plan) -> tuple[Program, list[Any]]:
            # This lifts out any traced setting, such as a batched learning rate.
            return Program.trace(lambda x0, *rest: plan.loop(*rest).solve(x0), x0, data, limits)

        (program, captured), schedule = trace(self), None
        if self.monitor:
            quiet = program if self.monitor.bar is None else trace(self.without_bar())[0]
            schedule = watched_schedule(program, quiet, self.monitor)
        batched = with_batching(program, schedule)
        solution = with_implicit_derivatives(
            lambda x0, data, settings: batched(settings[0], x0, data, settings[1]),
            self.template.with_data,
            self.criterion,
        )
        return self.result(*solution(x0, data, (captured, limits)), data, limits)

    def result_of(self, run: Run, data: list[Any], limits: Limits) -> Result:
        loop = self.loop(data, limits)
        return self.result(loop.checked(run), loop.problem.report(run.best.x), data, limits)

    def result(self, run: Run, report: dict[str, Any], data: list[Any], limits: Limits) -> Result:
        unflatten = self.template.unflatten
        status = status_of(run.reason)
        fields: dict[str, Any] = {"_culprits": jnp.zeros(run.best.x.shape, bool)}
        fields |= self.criterion.fields(run.watch, run.best)
        result = Result(
            x=unflatten(run.best.x),
            fun=run.best.value,
            success=status == Status.CONVERGED,
            status=status,
            nit=run.nit,
            nfev=run.nfev,
            optimality=run.best.optimality,
            history=run.history and run.history._replace(x=unflatten(run.history.x)),
            _reason=run.reason,
            _tol=jnp.asarray(0 if limits.tol is None else limits.tol, run.best.x.dtype),
            _precision=self.template.traced.precision.name,
            _kinks=jnp.int32(sum(1 << KINK_NAMES.index(name) for name in self.template.kinks)),
            **report,
            **fields,
        )
        problem = self.template.with_data(data)
        result = problem.complete(result, run.best)
        return self.errors.add_to(result, problem, run.best) if self.errors else result


_plans: Recent[Plan] = Recent(MOST_COMPILED)
