"""A direct call of a search made of separate runs, with each round's jobs on all cores.

The jobs run first, and a search is compiled only if its round is reached. The usual solve then
reads their ends in place of running them, so it counts, records and polishes as under `jit`.
"""

from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
from jax import Array

from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.result import Result
from jaxopt_course.engine.batching.schedule import run_alone
from jaxopt_course.engine.batching.threads import Call, Workers, can_start_threads, usable_threads
from jaxopt_course.engine.compiled import compiled
from jaxopt_course.engine.plan import Plan
from jaxopt_course.engine.task import EFFORTS, Task
from jaxopt_course.nonconvex.restarts import (
    FEWEST_ROUNDS,
    JOBS_PER_ROUND,
    Ends,
    Restarts,
    Search,
    lowest_end,
    run_job,
)
from jaxopt_course.nonconvex.search import Round, RoundsMethod


class SideBySide(Task):
    """The task for a `Restarts` method."""

    def run(self) -> Result:
        if self.plan.monitor or not can_start_threads():
            return super().run()
        method, template = cast(Restarts, self.plan.method), self.plan.template
        problem = template.with_data([*self.data[:-2], *map(np.asarray, self.data[-2:])])
        rounds, ends = min(method.rounds, int(self.limits.max_steps)), method.no_ends(template, np)
        calls_host = problem.calls_host

        with closing(Workers(1 if calls_host else usable_threads(), self.data)) as workers:
            certain = range(min(rounds, FEWEST_ROUNDS))
            is_first = workers.compile_ahead([c for k in certain for c in self._calls(k, ends)])
            if is_first and not calls_host:  # This thread compiles the last stage meanwhile.
                self._replay(ends, 0 * self.limits.max_steps)
            for index in range(rounds):
                for k, found in enumerate(workers.run(self._calls(index, ends))):
                    for rows, row in zip(ends, found, strict=True):
                        rows[index, k] = row
                with np.errstate(all="ignore"):  # The values may all be infinite.
                    if method.is_confirmed(problem, ends, index + 1):
                        break
        return self._replay(ends, self.limits.max_steps)

    def _calls(self, index: int, ends: Ends) -> list[Call]:
        plan, best = self.plan, lowest_end(ends)
        jobs = cast(Restarts, plan.method).jobs(plan.template, index)
        # A job runs for too long to be worth compiling with the least effort.
        size, work = EFFORTS[1]
        is_light = plan.template.size <= size and plan.template.traced.program.work <= work
        effort = 1 if is_light else None
        return [
            (
                compiled((plan, search), partial(_job, plan, search), effort),
                (setting, *best, np.int32(number)),
            )
            for number, (search, setting) in enumerate(jobs, index * JOBS_PER_ROUND)
        ]

    def _replay(self, ends: Ends, max_steps: Any) -> Result:
        old, start, data, limits = self
        method = Replay(cast(Restarts, old.method))
        plan = Plan.of(old.template, method, old.criterion, old.history_rows, old.monitor)
        data = [*data[:-3], *map(np.copy, ends), *data[-3:]]
        return Task(plan, start, data, limits._replace(max_steps=max_steps)).run()


@dataclass(frozen=True)
class Replay(RoundsMethod):
    """The problem's data holds the `Ends` of all the rounds, just before the key."""

    method: Restarts

    def count_rounds(self, unknowns: int) -> int:
        return self.method.rounds

    def work_per_trip(self, problem: Problem) -> int:
        return problem.traced.program.work

    def first_memory(self, problem: Problem, key: Array) -> Ends:
        return self.method.first_memory(problem, key)

    def explore(
        self, problem: Problem, best: Point, index: Array, key: Array, memory: Ends
    ) -> Round:
        ends = Ends(*(rows[index] for rows in problem.data[-6:-3]))
        return self.method.outcome(problem, ends, index, memory)


def _job(plan: Plan, search: Search, own: tuple[Any, ...], data: list[Any]) -> Ends:
    def job(own: tuple[Any, ...], data: list[Any]) -> Ends:
        return run_job(search, plan.template.with_data(data), *own)

    return run_alone(job, own, data)
