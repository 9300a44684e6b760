"""Differential evolution: a population that moves by the differences between its own members.

In each generation every member x gets a challenger, which takes its place if it is no higher:

    mutant     = a + F·(b − c), for three members drawn at random
    challenger = the mutant in each unknown with probability CR, and in at least one; otherwise x

The differences shrink as the population gathers, and span the gaps between the basins that it is
in. A small CR solves a cost one unknown at a time, and a large one follows a slanted valley. So
each member has its own F and CR, which a challenger sometimes draws afresh, and which survive if
it does (Brest's jDE).
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.nonconvex.box import place, values_at
from jaxopt_course.nonconvex.draws import uniform
from jaxopt_course.nonconvex.problem import Ends, Landscape
from jaxopt_course.nonconvex.restarts import JOBS_PER_ROUND, Job, Restarts, Setting, has_collapsed

MEMBERS = 32
GENERATIONS_PER_UNKNOWN, FEWEST_GENERATIONS, MOST_GENERATIONS = 100, 300, 2_000
# A run is given up if its lowest value stands for this share of its generations.
PATIENCE = 0.1
# The probability of a fresh F, and of a fresh CR.
RENEWAL = 0.1
SMALLEST_F = 0.1


class Population(NamedTuple):
    units: Array  # The members' places in the unit cube.
    values: Array
    f: Array
    cr: Array


class Run(NamedTuple):
    age: Array  # In generations.
    last_gain: Array  # The generation in which the lowest value last fell.
    population: Population


@dataclass(frozen=True, kw_only=True)
class DifferentialEvolution(Restarts):
    """Independent runs of differential evolution."""

    def jobs(self, problem: Landscape, index: int) -> list[Job]:
        return [Job(evolve)] * JOBS_PER_ROUND


def evolve(problem: Landscape, setting: Setting, best: Array, value: Array, key: Array) -> Ends:
    """One run, from members spread over the whole box."""
    n, seed = problem.size, jax.random.key_data(key)
    generations = min(max(GENERATIONS_PER_UNKNOWN * n, FEWEST_GENERATIONS), MOST_GENERATIONS)

    def draw(stream: Array | int, *shape: int) -> Array:
        return uniform(seed, stream, shape).astype(best.dtype)

    def generation(run: Run) -> Run:
        age, last_gain, old = run
        new = _challengers(old, draw(2 * age + 2, 8, MEMBERS), draw(2 * age + 3, MEMBERS, n))
        new = new._replace(values=values_at(problem, place(problem, new.units)))
        wins = new.values <= old.values
        survivors = Population(
            jnp.where(wins[:, None], new.units, old.units),
            *(jnp.where(wins, a, b) for a, b in zip(new[1:], old[1:], strict=True)),
        )
        gains = new.values.min() < old.values.min()
        return Run(age + 1, jnp.where(gains, age, last_gain), survivors)

    def goes_on(run: Run) -> Array:
        age, last_gain, now = run
        has_time = (age < generations) & (age - last_gain < PATIENCE * generations)
        return has_time & ~has_collapsed(problem, place(problem, now.units), now.values)

    # The first members lose to any challenger, which saves compiling the cost for them.
    unknown = jnp.full(MEMBERS, jnp.inf, best.dtype)
    first = Population(draw(0, MEMBERS, n), unknown, *draw(1, 2, MEMBERS))
    first = first._replace(f=_fresh_f(first.f), cr=_fresh_cr(first.cr))
    age, _, last = lax.while_loop(goes_on, generation, Run(jnp.int32(0), jnp.int32(0), first))
    return Ends(place(problem, last.units), last.values, age * MEMBERS)


def _challengers(old: Population, draws: Array, crossover: Array) -> Population:
    size, n = old.units.shape
    renews_f, renews_cr, for_f, for_cr, for_a, for_b, for_c, for_axis = draws
    f = jnp.where(renews_f < RENEWAL, _fresh_f(for_f), old.f)
    cr = jnp.where(renews_cr < RENEWAL, _fresh_cr(for_cr), old.cr)

    a, b = _below(size, for_a), _below(size, for_b)
    c = (b + 1 + _below(size - 1, for_c)) % size
    mutants = _reflect(old.units[a] + f[:, None] * (old.units[b] - old.units[c]))
    crosses = (crossover < cr[:, None]) | (jnp.arange(n)[None, :] == _below(n, for_axis)[:, None])
    return Population(jnp.where(crosses, mutants, old.units), old.values, f, cr)


def _reflect(units: Array) -> Array:
    """Points brought into the unit cube, as if its walls were mirrors."""
    return jnp.abs(units - 2 * jnp.round(units / 2))


def _fresh_f(draw: Array) -> Array:
    """A third are one, which carries a member from one basin of a lattice exactly to another."""
    return jnp.minimum(SMALLEST_F + 1.5 * (1 - SMALLEST_F) * draw, 1)


def _fresh_cr(draw: Array) -> Array:
    """A quarter are zero and a quarter are one, as the extremes are the most often useful."""
    return jnp.clip(2 * draw - 0.5, 0, 1)


def _below(count: int, draw: Array) -> Array:
    return (draw * count).astype(jnp.int32)
