"""The frame for searches made of separate runs, which stop once enough of them agree.

A schedule lists the jobs of each round. A job is a batch of runs of one search, and reads nothing
but the best point of the earlier rounds, so the jobs of a round may run side by side. Every run's
end is kept. A job that began with no knowledge of the best point, and ended on it, confirms it.
One that ended elsewhere at the same value counts half: there may be several lowest points, but
there are often many that are second lowest.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_course.core.point import Point
from jaxopt_course.core.rarely import rarely
from jaxopt_course.core.settings import require_count
from jaxopt_course.core.tolerances import ABOVE_ROUNDING, HALF_DIGITS, SETTLED
from jaxopt_course.core.trees import with_row
from jaxopt_course.nonconvex.problem import Ends, Landscape
from jaxopt_course.nonconvex.search import Round, RoundsMethod

JOBS_PER_ROUND = 4
MOST_ENDS = 32  # Of one job.
# Runs of one search often agree on a wrong point, so this many rounds are always made.
FEWEST_ROUNDS = 3
# As shares of the box: the size of a population that has collapsed, and the distance within which
# two runs have ended on the same point.
COLLAPSED, SAME_POINT = 1e-8, 1e-6


class Setting(NamedTuple):
    """It is traced, so that all the jobs of one search share a program."""

    width: Any = 1.0  # Of the region in which a run begins, as a share of the box.
    population: Any = 0  # For a search that has a choice.
    is_local: Any = False  # Whether that region is around the best point.


# Of the problem, a setting, the best point, its value, and a random key.
Search = Callable[[Landscape, Setting, Array, Array, Array], Ends]


class Job(NamedTuple):
    search: Search
    setting: Setting = Setting()


@dataclass(frozen=True, kw_only=True)
class Restarts(RoundsMethod[Ends]):
    """Its memory is the `Ends` of every job, by round."""

    rounds: int = 8
    confirmations: int = 3

    def __post_init__(self) -> None:
        for name in ("rounds", "confirmations"):
            require_count(name, getattr(self, name), 1)

    @abstractmethod
    def jobs(self, problem: Landscape, index: int) -> list[Job]:
        """The `JOBS_PER_ROUND` jobs of a round."""

    def count_rounds(self, unknowns: int) -> int:
        return self.rounds

    def first_memory(self, problem: Landscape, key: Array) -> Ends:
        return self.no_ends(problem, jnp)

    def no_ends(self, problem: Landscape, module: ModuleType) -> Ends:
        """Room for all the rounds, in the arrays of `jnp` or `np`."""
        jobs, dtype = (self.rounds, JOBS_PER_ROUND), problem.dtype
        return Ends(
            module.zeros((*jobs, MOST_ENDS, problem.size), dtype),
            module.full((*jobs, MOST_ENDS), np.inf, dtype),
            module.zeros(jobs, np.int32),
        )

    def explore(
        self, problem: Landscape, best: Point, index: Array, key: Array, memory: Ends
    ) -> Round[Ends]:
        schedule = [job for k in range(self.rounds) for job in self.jobs(problem, k)]
        searches = list(dict.fromkeys(job.search for job in schedule))
        kinds = jnp.array([searches.index(job.search) for job in schedule])
        settings = jax.tree.map(lambda *all_: jnp.array(all_), *(job.setting for job in schedule))
        # In a batch, a search that has ended must not make the others wait for its next round.
        is_over = (index >= self.rounds) | self.is_confirmed(problem, memory, index)

        def run(number: Array) -> Ends:
            setting = jax.tree.map(lambda column: column[number], settings)
            ends = jax.tree.map(lambda rows: rows[0, 0], self.no_ends(problem, jnp))
            for kind, search in enumerate(searches):
                job = partial(run_job, search, problem, setting, *lowest_end(memory), number)
                ends = rarely((kinds[number] == kind) & ~is_over, job, ends)
            return ends

        ends = lax.map(run, index * JOBS_PER_ROUND + jnp.arange(JOBS_PER_ROUND, dtype=index.dtype))
        return self.outcome(problem, ends, index, memory)

    def outcome(self, problem: Landscape, ends: Ends, index: Array, memory: Ends) -> Round[Ends]:
        """The round in which the jobs had these ends."""
        memory = jax.tree.map(lambda rows, row: with_row(rows, index, row), memory, ends)
        points, values = ends.points.reshape(-1, problem.size), ends.values.ravel()
        is_last = self.is_confirmed(problem, memory, index + 1)
        return Round(points, values, jnp.sum(ends.evaluations), memory, is_last)

    def is_confirmed(self, problem: Landscape, ends: Ends, rounds_made: Array | int) -> Array:
        """Whether the search may stop. Like `lowest_end`, it takes NumPy's arrays as well."""
        (lower, upper), (best, value) = problem.box, lowest_end(ends)
        radius = max(SAME_POINT, HALF_DIGITS(problem.eps)) * (upper - lower)
        is_near = abs(ends.points - best[None, None, None]) <= radius[None, None, None]
        same_point = (is_near.all(axis=-1) & (ends.values < np.inf)).any(axis=-1)
        # The first job's value gives the scale where the lowest is zero.
        lowest, scale = ends.values.min(axis=-1), abs(value) + abs(ends.values[0, 0].min())
        same_value = (lowest - SETTLED * problem.eps * scale <= value) & (scale < np.inf)
        schedule = (self.jobs(problem, k) for k in range(self.rounds))
        is_local = np.array([[job.setting.is_local for job in jobs] for jobs in schedule])
        halves = (same_point & ~is_local).sum() + ((same_point | same_value) & ~is_local).sum()
        return (halves >= 2 * self.confirmations) & (rounds_made >= FEWEST_ROUNDS)


def run_job(
    search: Search, problem: Landscape, setting: Setting, best: Array, value: Array, number: Array
) -> Ends:
    """The job with this number in the schedule. Its ends are filled up to `MOST_ENDS`."""
    setting = setting._replace(width=jnp.asarray(setting.width, best.dtype))
    ends = search(problem, setting, best, value, problem.key(number))
    spare = MOST_ENDS - len(ends.values)
    return Ends(
        jnp.pad(ends.points, ((0, spare), (0, 0))),
        jnp.pad(ends.values, (0, spare), constant_values=jnp.inf),
        jnp.asarray(ends.evaluations, jnp.int32),
    )


def lowest_end(ends: Ends) -> tuple[Array, Array]:
    i = ends.values.argmin()
    return ends.points.reshape(ends.values.size, -1)[i], ends.values.ravel()[i]


def has_collapsed(problem: Landscape, points: Array, values: Array) -> Array:
    """Whether a population's points, or their values, are too alike to guide it any further."""
    lower, upper = problem.box
    smallest = max(COLLAPSED, ABOVE_ROUNDING * problem.eps) * (upper - lower)
    is_level = jnp.ptp(values) < jnp.inf
    is_level &= jnp.ptp(values) <= problem.noise(jnp.min(values))
    return is_level | jnp.all(jnp.ptp(points, axis=0) <= smallest)
