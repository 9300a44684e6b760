"""A method as it enters a comparison: compiled for all the starts, on each of its schedules."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_course.comparing.optax_loop import End, run_optax
from jaxopt_course.comparing.referee import Referee
from jaxopt_course.comparing.timing import compile_for
from jaxopt_course.tracing.flatten import PyTree

Solve = Callable[[PyTree, Array], End]  # From one start and a limit on the steps.

# This library chooses its own schedule behind `vmap`. A plain loop is tried on both.
SCHEDULES: dict[str, Callable[..., Any]] = {
    "vmap": jax.vmap,
    "lax.map": lambda one: partial(lax.map, one),
}
# Adam's learning rate is the best of these multiples of the starts' size, on so many of the starts.
RATES, SAMPLE = np.ravel([[r, 3 * r] for r in (1e-4, 1e-3, 1e-2, 1e-1, 1)]), 16


class Compiled(NamedTuple):
    run: Callable[[PyTree, Any], End]  # From all the starts and a limit on the steps.
    seconds: float  # To compile.


@dataclass
class Entrant:
    programs: dict[str, Compiled] = field(default_factory=dict)  # By schedule.
    note: str = ""  # How it was set up or, with no programs, why it cannot run.

    @classmethod
    def of(cls, solve: Solve, starts: PyTree, is_plain_loop: bool, note: str = "") -> "Entrant":
        def compiled(schedule: Callable[..., Any]) -> Compiled:
            def solve_all(starts: PyTree, max_steps: Array) -> End:
                return schedule(lambda x0: solve(x0, max_steps))(starts)

            return Compiled(*compile_for(solve_all, starts, np.int32(0)))

        names = list(SCHEDULES) if is_plain_loop else ["vmap"]
        names = ["lax.map"] if len(jax.tree.leaves(starts)[0]) == 1 else names  # It is no batch.
        try:
            return cls({name: compiled(SCHEDULES[name]) for name in names}, note)
        except (TypeError, ValueError, NotImplementedError) as error:
            return cls.refused(error)

    @classmethod
    def refused(cls, error: Exception) -> "Entrant":
        return cls(note=" ".join(str(error).split("\n\n")[0].split()))


def tuned_adam(cost: Callable[[PyTree], Array], referee: Referee, max_steps: int) -> Entrant:
    """With the rate that solves the most of a sample. Then the fewest steps decide, or the cost."""
    import optax  # Here, because it is slow to import.

    def with_rate(rate: Any) -> Solve:
        return partial(run_optax, optax.adam(rate), cost, referee.tol)

    sample = jax.tree.map(lambda rows: rows[:SAMPLE], referee.starts)
    judge = Referee(referee.problem, sample, referee.tol)
    size = max(
        np.nan_to_num(np.abs(leaf), posinf=0).max(initial=0) for leaf in jax.tree.leaves(sample)
    )
    rates = (RATES * 10 ** np.round(np.log10(size or 1))).tolist()
    sweep = jax.jit(
        lambda rate: lax.map(lambda x0: with_rate(rate)(x0, jnp.int32(max_steps)), sample)
    )
    try:
        ends = list(map(sweep, rates))
    except (TypeError, ValueError, NotImplementedError) as error:
        return Entrant.refused(error)

    def rank(i: int) -> tuple[float, float]:
        solved, cost = judge.score(ends[i].x)
        return -solved, float(ends[i].steps.sum()) if solved else cost

    rate = rates[min(range(len(rates)), key=rank)]
    return Entrant.of(with_rate(rate), referee.starts, True, f"learning rate {rate:.1g}")
