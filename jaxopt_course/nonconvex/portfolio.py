"""The default global search: coverings, differential evolution and CMA-ES, taking turns.

Each finds what the others miss. Covers find the lowest of some hundreds of unrelated basins, and
covers around the best point the lowest of its neighbours. Differential evolution solves costs whose
unknowns hardly interact. CMA-ES follows a valley under ripples in any direction, but takes the most
evaluations, so it comes last and runs only if the others leave the best point unconfirmed.
"""

from dataclasses import dataclass

from jax import Array

from jaxopt_course.nonconvex.cma_es import TILE, adapt, restart_jobs
from jaxopt_course.nonconvex.coverings import Coverings
from jaxopt_course.nonconvex.differential_evolution import evolve
from jaxopt_course.nonconvex.problem import Ends, Landscape
from jaxopt_course.nonconvex.restarts import JOBS_PER_ROUND, Job, Restarts, Setting

# The widths of the covers around the best point, as shares of the box.
NEARBY_WIDTHS = (0.3, 0.1, 0.03, 0.01)
CMA_ROUNDS = 4


@dataclass(frozen=True, kw_only=True)
class Portfolio(Restarts):
    """Rounds of covers, differential evolution and CMA-ES, until enough of them agree.

    Args:
        rounds: The most rounds. After eight, the schedule repeats with new random numbers.
        confirmations: How many independent jobs must end on the best point for it to stop sooner.
    """

    def jobs(self, problem: Landscape, index: int) -> list[Job]:
        # Without a gradient, small populations take the place of the covers' local solves.
        descend = adapt if problem.by_differences else cover
        whole = [Job(descend, Setting(1.0, TILE))] * JOBS_PER_ROUND
        nearby = [Job(descend, Setting(width, TILE, is_local=True)) for width in NEARBY_WIDTHS]
        adapted = [restart_jobs(problem.size, k) for k in range(CMA_ROUNDS)]
        schedule = [whole, [Job(evolve)] * JOBS_PER_ROUND, nearby, *adapted, nearby]
        return schedule[index % len(schedule)]


def cover(problem: Landscape, setting: Setting, best: Array, value: Array, key: Array) -> Ends:
    found = Coverings().cover(problem, best, setting.width, key)
    return Ends(found.points, found.values, found.evaluations)
