"""Simulated annealing: random moves, of which one that raises the cost by Δ is kept with
probability exp(−Δ/T), while the temperature T falls.

Many chains run at once. T starts at the spread of their costs. A move changes one unknown, two, or
all of them. Its length is either random on a logarithmic scale, or the difference between two
other chains, which shrinks as they gather and spans the gaps between the basins that they are in.
Between temperatures a chain that is doing badly may be replaced by a copy of a better one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.point import Point
from jaxopt_course.core.settings import require_count
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.products import positive_or
from jaxopt_course.nonconvex.box import place, values_at
from jaxopt_course.nonconvex.problem import Landscape
from jaxopt_course.nonconvex.search import Round, RoundsMethod

# The last temperature, as a share of the first.
COLDEST = 1e-5
# The shortest random move, as a share of the box.
SHORTEST = 1e-3
# The shares of the moves that change at least two unknowns, and all of them.
PAIRS, WHOLE = 0.4, 0.15


class Chains(NamedTuple):
    units: Array  # Their places, in the unit cube.
    values: Array
    temperature: Array


@dataclass(frozen=True, kw_only=True)
class Annealing(RoundsMethod[Chains]):
    """Simulated annealing on many chains.

    Args:
        chains: How many run at once.
        temperatures: How many stages the cooling has.
        sweeps: The moves of each chain at each temperature, per unknown.
    """

    chains: int = 64
    temperatures: int = 60
    sweeps: int = 3

    def __post_init__(self) -> None:
        for name, least in ("chains", 3), ("temperatures", 1), ("sweeps", 1):
            require_count(name, getattr(self, name), least)

    def count_rounds(self, unknowns: int) -> int:
        return self.temperatures

    def first_memory(self, problem: Landscape, key: Array) -> Chains:
        units = jax.random.uniform(key, (self.chains, problem.size), problem.dtype)
        values = values_at(problem, place(problem, units))
        finite = jnp.where(values < jnp.inf, values, jnp.nan)
        spread = jnp.nanmedian(finite) - jnp.nanmin(finite)
        return Chains(units, values, positive_or(spread / 2, 1))

    def explore(
        self, problem: Landscape, best: Point, index: Array, key: Array, memory: Chains
    ) -> Round[Chains]:
        n, moves, temperature = problem.size, self.sweeps * problem.size, memory.temperature
        draws = jax.random.uniform(key, (moves + 1, 8, self.chains), jnp.float32).astype(
            best.x.dtype
        )

        def move(both: tuple[Chains, Chains], draw: Array) -> tuple[tuple[Chains, Chains], None]:
            now, lowest = both
            units = _propose(now.units, draw)
            trial = Chains(units, values_at(problem, place(problem, units)), temperature)
            is_kept = trial.values <= now.values - temperature * jnp.log1p(-draw[0])
            return (
                _merge(is_kept, trial, now),
                _merge(trial.values < lowest.values, trial, lowest),
            ), None

        (now, lowest), _ = lax.scan(move, (memory, memory), draws[1:])
        colder = temperature * COLDEST ** (1 / self.temperatures)
        # This keeps the chains in balance with the colder temperature (population annealing).
        rivals = (draws[0, 0] * self.chains).astype(jnp.int32)
        rival = Chains(now.units[rivals], now.values[rivals], temperature)
        loses = (now.values - rival.values) * (1 / colder - 1 / temperature) > -jnp.log1p(
            -draws[0, 1]
        )
        now = _merge(loses, rival, now)._replace(temperature=colder)
        return Round(
            place(problem, lowest.units), lowest.values, self.chains * self.sweeps * n, now
        )


def _propose(units: Array, draw: Array) -> Array:
    count, n = units.shape
    _, first, second, breadth, kind, length, one, other = draw
    axes = jnp.arange(n)[None, :]
    changes = axes == (first * n).astype(jnp.int32)[:, None]
    changes |= (axes == (second * n).astype(jnp.int32)[:, None]) & (breadth < PAIRS)[:, None]
    changes |= (breadth < WHOLE)[:, None]

    difference = units[(one * count).astype(jnp.int32)] - units[(other * count).astype(jnp.int32)]
    # The low digits of one draw serve as a fresh number for each unknown.
    scatter = 2 * (one[:, None] * (axes * axes + 7).astype(units.dtype) % 1) - 1
    step = select((kind < 0.5)[:, None], difference, (SHORTEST**length**2)[:, None] * scatter)
    moved = jnp.abs(units + jnp.where(changes, step, 0))
    return jnp.minimum(moved, 2 - moved)  # A move reflects off the walls.


def _merge(takes_new: Array, new: Chains, old: Chains) -> Chains:
    units = jnp.where(takes_new[:, None], new.units, old.units)
    return old._replace(units=units, values=jnp.where(takes_new, new.values, old.values))
