"""A direct call of a search made of separate runs, with each round's jobs on all cores.

The jobs run first, and a search is compiled only if its round is reached. The usual solve then
reads their ends in place of running them, so it counts, records and polishes as under `jit`.
"""

from collections.abc import Callable
from concurrent.futures import Future
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, cast
from weakref import WeakSet

import jax
import numpy as np
from jax import Array

from jaxopt_course.core.point import Point
from jaxopt_course.core.result import Result
from jaxopt_course.engine.batching.pieces import can_run_in_pieces
from jaxopt_course.engine.batching.schedule import run_alone
from jaxopt_course.engine.batching.threads import Workers, is_one_cpu
from jaxopt_course.engine.compiled import compiled
from jaxopt_course.engine.task import EFFORTS, Task
from jaxopt_course.nonconvex.problem import Ends, Landscape
from jaxopt_course.nonconvex.restarts import (
    FEWEST_ROUNDS,
    JOBS_PER_ROUND,
    Restarts,
    Search,
    lowest_end,
    run_job,
)
from jaxopt_course.nonconvex.search import Round, RoundsMethod

Call = tuple[Any, Any]  # A jitted function, and its first argument.

_met: WeakSet[Any] = WeakSet()


@dataclass
class _Jobs:
    """Calls of the form `jitted(own, problem)`, which the workers compile and run."""

    workers: Workers
    problem: Landscape
    programs: dict[Any, Future[Callable[..., Any]]] = field(default_factory=dict)

    def compile_ahead(self, calls: list[Call]) -> bool:
        """Set the threads compiling. Return whether any function is new, so that it takes long."""
        is_new = any(jitted not in _met for jitted, _ in calls)
        for jitted, own in calls:
            if jitted not in self.programs:
                self.programs[jitted] = self.workers.compile(jitted.lower(own, self.problem))
                _met.add(jitted)
        return is_new

    def run(self, calls: list[Call]) -> list[Any]:
        """The results in NumPy's arrays."""
        self.compile_ahead(calls)
        ready = [(self.programs[jitted].result(), own) for jitted, own in calls]

        def run_one(call: Call) -> Any:
            return jax.tree.map(np.asarray, call[0](call[1], self.problem))

        return list(self.workers.map(run_one, ready))


class SideBySide(Task):
    """The task for a `Restarts` method."""

    def run(self) -> Result:
        if self.plan.monitor or not (can_run_in_pieces() and is_one_cpu()):
            return super().run()
        return self._replace(problem=self.problem.with_own_record(self.start))._in_threads()

    def _in_threads(self) -> Result:
        method, problem = cast(Restarts, self.plan.method), cast(Landscape, self.problem)
        on_host = problem.within(jax.tree.map(np.asarray, problem.bounds))
        rounds, ends = min(method.rounds, int(self.limits.max_steps)), method.no_ends(problem, np)
        calls_host = problem.calls_host

        with closing(Workers(calls_host)) as workers:
            jobs = _Jobs(workers, jax.device_put(problem))
            certain = range(min(rounds, FEWEST_ROUNDS))
            is_first = jobs.compile_ahead([c for k in certain for c in self._calls(k, ends)])
            if is_first and not calls_host:  # This thread compiles the last stage meanwhile.
                self._replay(ends, 0 * self.limits.max_steps)
            for index in range(rounds):
                for k, found in enumerate(jobs.run(self._calls(index, ends))):
                    for rows, row in zip(jax.tree.leaves(ends), found, strict=True):
                        rows[index, k] = row
                with np.errstate(all="ignore"):  # The values may all be infinite.
                    if method.is_confirmed(on_host, ends, index + 1):
                        break
        return self._replay(ends, self.limits.max_steps)

    def _calls(self, index: int, ends: Ends) -> list[Call]:
        plan, problem, best = self.plan, cast(Landscape, self.problem), lowest_end(ends)
        jobs = cast(Restarts, plan.method).jobs(problem, index)
        # A job runs for too long to be worth compiling with the least effort.
        size, work = EFFORTS[1]
        is_light = problem.size <= size and problem.program.work <= work
        effort = 1 if is_light else None
        return [
            (
                compiled((plan, search), partial(_job, search), effort),
                (setting, *best, np.int32(number)),
            )
            for number, (search, setting) in enumerate(jobs, index * JOBS_PER_ROUND)
        ]

    def _replay(self, ends: Ends, max_steps: Any) -> Result:
        problem = replace(cast(Landscape, self.problem), ends=jax.tree.map(np.copy, ends))
        plan = replace(self.plan, method=Replay(cast(Restarts, self.plan.method))).shared(problem)
        return Task(plan, self.start, problem, self.limits._replace(max_steps=max_steps)).run()


@dataclass(frozen=True)
class Replay(RoundsMethod[Ends]):
    """It reads each round's ends from the problem."""

    method: Restarts

    def count_rounds(self, unknowns: int) -> int:
        return self.method.rounds

    def work_per_trip(self, problem: Landscape) -> int:
        return problem.program.work

    def first_memory(self, problem: Landscape, key: Array) -> Ends:
        return self.method.first_memory(problem, key)

    def explore(
        self, problem: Landscape, best: Point, index: Array, key: Array, memory: Ends
    ) -> Round[Ends]:
        ends = jax.tree.map(lambda rows: rows[index], problem.ends)
        return self.method.outcome(problem, ends, index, memory)


def _job(search: Search, own: tuple, problem: Landscape) -> Ends:
    return run_alone(lambda own, problem: run_job(search, problem, *own), own, problem)
