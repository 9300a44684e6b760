"""Running a checked call. A direct one compiles the rare stages only when it gets to them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from jax import Array

from jaxopt_course.core.loop import Limits, Loop, Run
from jaxopt_course.core.result import Result
from jaxopt_course.core.status import Reason
from jaxopt_course.engine.batching.schedule import run_alone
from jaxopt_course.engine.compiled import is_direct_call
from jaxopt_course.engine.plan import Plan

# A solve of up to so many unknowns, whose cost reads up to so many numbers, takes far longer to
# compile than to run, even in unoptimised code.
MOST_UNKNOWNS_IF_LIGHT, MOST_WORK_IF_LIGHT = 16, 100_000


class Task(NamedTuple):
    plan: Plan
    start: list[Array]  # The leaves of x0.
    data: list[Any]
    limits: Limits

    def run(self) -> Result:
        plan, start, *rest = self
        if plan.monitor or not (plan.criterion.has_certificate(plan.template) and is_direct_call()):
            return plan.jitted(Plan.solve)(start, *rest)

        is_light = plan.template.size <= MOST_UNKNOWNS_IF_LIGHT
        is_light &= plan.template.traced.program.work <= MOST_WORK_IF_LIGHT
        run, result = plan.jitted(_first_attempt, is_light)(start, *rest)
        if (reason := int(run.reason)) >= 0:
            return result
        while reason < 0:
            stage = _review if reason == Reason.UNDER_REVIEW else _attempt
            run = plan.jitted(stage, is_light)(run, *rest)
            reason = int(run.reason)
        return plan.jitted(Plan.result_of, is_light)(run, *rest)


def _first_attempt(
    plan: Plan, leaves: list[Any], data: list[Any], limits: Limits
) -> tuple[Run, Result]:
    x0 = plan.template.layout.flatten(leaves)
    run = _stage(lambda loop, x0: loop.attempt(loop.prepare(x0)), plan, x0, data, limits)
    return run, plan.result_of(run, data, limits)


def _stage(stage: Callable[..., Run], plan: Plan, first: Any, *rest: Any) -> Run:
    return run_alone(lambda first, *rest: stage(plan.loop(*rest), first), first, *rest)


_attempt, _review = partial(_stage, Loop.attempt), partial(_stage, Loop.review)
