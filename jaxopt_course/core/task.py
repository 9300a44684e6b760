"""A checked call, and the compiled program that turns it into a `Result`."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from types import MethodType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.batching.schedule import with_batching
from jaxopt_course.core.batching.watched import watched_schedule
from jaxopt_course.core.fingerprint import fingerprint, holds_tracer
from jaxopt_course.core.implicit import with_implicit_derivatives
from jaxopt_course.core.jaxprs import Program
from jaxopt_course.core.loop import Limits, Loop, Run
from jaxopt_course.core.method import Criterion, Method
from jaxopt_course.core.monitor import Monitor
from jaxopt_course.core.objective import Objective
from jaxopt_course.core.result import Result
from jaxopt_course.core.status import Status, status_of

# How many compiled solves one cost keeps, for its different methods and options.
PLANS_PER_COST = 32


@dataclass(frozen=True, eq=False)
class Plan:
    """The part of a call that shapes the compiled program."""

    template: Objective  # It holds no data.
    method: Method
    criterion: Criterion
    history_rows: int | None
    monitor: Monitor
    _jitted: dict[Hashable, Callable[..., Any]] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        objective: Objective,
        method: Method,
        criterion: Criterion,
        history_rows: int | None,
        monitor: Monitor,
    ) -> "Plan":
        """The plan that an earlier call compiled, or else a new one."""
        known = objective.traced.plans
        key = fingerprint(method), history_rows, objective.key, monitor.key
        plan = known.get(key)
        if plan is None:
            plan = cls(objective.with_data([]), method, criterion, history_rows, monitor)
            if not holds_tracer(key):
                if len(known) >= PLANS_PER_COST:
                    known.pop(next(iter(known)), None)
                known[key] = plan
        return plan

    def jitted(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function(plan, ...)`, compiled. JAX's own cache would keep every plan alive."""
        if function not in self._jitted:
            self._jitted[function] = jax.jit(MethodType(function, self))
        return self._jitted[function]

    def without_bar(self) -> "Plan":
        return replace(self, monitor=Monitor(self.monitor.callback), _jitted={})

    def loop(self, data: list[Any], limits: Limits) -> Loop:
        objective = self.template.with_data(data)
        if limits.tol is not None:
            limits = limits._replace(tol=jnp.asarray(limits.tol, objective.layout.dtype))
        return Loop(objective, self.method, self.criterion, limits, self.history_rows, self.monitor)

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

    def result(self, run: Run, report: dict[str, Any], data: list[Any], limits: Limits) -> Result:
        unflatten = self.template.unflatten
        status = status_of(run.reason)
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
            **report,
            **self.criterion.fields(run.watch),
        )
        return self.template.with_data(data).complete(result, run.best)


class Task(NamedTuple):
    plan: Plan
    start: list[Array]  # The leaves of x0.
    data: list[Any]
    limits: Limits

    def run(self) -> Result:
        return self.plan.jitted(Plan.solve)(self.start, self.data, self.limits)
