"""Running a checked call. A direct one compiles the rare stages only when it gets to them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_course.core.goodness import Baseline
from jaxopt_course.core.loop import Limits, Loop, Run
from jaxopt_course.core.problem import STATIC, Problem
from jaxopt_course.core.result import Result
from jaxopt_course.core.status import Reason
from jaxopt_course.core.warm import Origin, StartLeaves, origin_of
from jaxopt_course.engine.batching.enclosing import Reports, enclosing_reports
from jaxopt_course.engine.batching.schedule import run_alone
from jaxopt_course.engine.compiled import is_direct_call
from jaxopt_course.engine.interruption import CTRL_C
from jaxopt_course.engine.parcel import Parcel
from jaxopt_course.engine.plan import Plan
from jaxopt_course.tracing.flatten import PyTree, real_vector
from jaxopt_course.tracing.rolling import has_many_leaves

# The most unknowns, and numbers read on a trip, for each level of effort in compiling. At 0 the
# code is a few times slower, which beside the call's own overhead does not show. At 1 it is hardly
# slower. A larger solve gets the compiler's usual settings.
EFFORTS = {0: (16, 3_000), 1: (128, 200_000)}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Labels:
    """What a fit's `Result` gets from outside the compiled solve."""

    baseline: Baseline
    names: tuple[str, ...] = field(default=(), metadata=STATIC)
    could_search: bool = field(default=False, metadata=STATIC)  # For the start that was given.
    alternative: PyTree = None

    def add_to(self, result: Result) -> Result:
        return replace(
            result,
            alternative=self.alternative,
            _goodness=self.baseline.goodness(result.residuals),
            _names=self.names,
            _could_search=self.could_search,
        )


class Task(NamedTuple):
    plan: Plan
    start: StartLeaves  # Those of x0, or a warm start.
    problem: Problem
    limits: Limits
    labels: Labels | None = None

    def run(self) -> Result:
        plan, start, problem, limits, labels = self
        if reports := enclosing_reports():
            result = _in_batch(reports, plan, start, problem, limits)
        elif not is_direct_call():
            result = plan.jitted(Plan.solve)(start, problem, limits)
        elif plan.monitor:
            with CTRL_C.caught():
                result = jax.block_until_ready(plan.jitted(Plan.solve)(start, problem, limits))
        else:
            problem = problem.with_own_record(start)
            result = problem.with_calls(_in_stages(plan, start, problem, limits))
        return labels.add_to(result) if labels else result


def _in_batch(
    reports: Reports, plan: Plan, start: StartLeaves, problem: Problem, limits: Limits
) -> Result:
    reports.wants_bar |= plan.monitor.bar is not None
    plan = plan.without_bar()
    can_defer = reports.defers and plan.rescues and not plan.monitor
    if not (can_defer and plan.criterion.has_certificate(problem)):
        return plan.jitted(Plan.solve)(start, problem, limits)
    result = plan.jitted(Plan.attempt)(start, problem, limits)
    reports.need_rescue.append(result._reason < 0)
    return result


def _in_stages(plan: Plan, start: StartLeaves, problem: Problem, limits: Limits) -> Result:
    effort = _effort(problem.size, plan.method.work_per_trip(problem))
    is_packed = isinstance(start, list) and has_many_leaves(problem.layout)
    if is_packed and not any(getattr(v, "committed", 0) for v in start):
        start = [jnp.asarray(real_vector(start), problem.dtype)]
    run, result = plan.jitted(_first_attempt, effort)(start, problem, limits)
    first = run
    while (reason := int(run.reason)) < 0:
        stage = _review if reason == Reason.UNDER_REVIEW else _attempt
        run = plan.jitted(stage, effort)(run, problem, limits)
    if run is not first:
        result = plan.jitted(_result, effort)(run, problem, limits)
    return result.opened() if isinstance(result, Parcel) else result


def _effort(size: int, work: int) -> int | None:
    return next((k for k, most in EFFORTS.items() if size <= most[0] and work <= most[1]), None)


def _first_attempt(
    plan: Plan, start: StartLeaves, problem: Problem, limits: Limits
) -> tuple[Run, Result | Parcel]:
    x0 = origin_of(problem, start)
    run = _stage(Loop.first_attempt, plan, x0, problem, limits)
    return run, _result(plan, run, problem, limits)


def _result(plan: Plan, run: Run, problem: Problem, limits: Limits) -> Result | Parcel:
    result = plan.result_of(run, problem, limits)
    return Parcel.of(result, problem.dtype) if has_many_leaves(problem.layout) else result


def _stage(stage: Callable[..., Run], plan: Plan, first: Origin | Run, *rest: PyTree) -> Run:
    return run_alone(lambda first, *rest: stage(plan.loop(*rest), first), first, *rest)


_attempt, _review = partial(_stage, Loop.attempt), partial(_stage, Loop.review)
