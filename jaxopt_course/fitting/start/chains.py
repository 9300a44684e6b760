"""Iterated local search, in many chains at once.

In each round a chain tries some guesses, descends from the best of them, and keeps the outcome if
that is its lowest yet. After the first round a guess changes only some of the chain's parameters,
so a model of several parts is got right one part at a time.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.trees import select
from jaxopt_course.fitting.start.projection import Projected, Separable

DESCENT_STEPS = 24
# The damping starts here, and is multiplied by these after a step that helps and one that does not.
FIRST_DAMPING, RELEASE, GROWTH = 0.1, 0.15, 5.0
# Two chains agree if their costs are within this share of each other.
SAME = 1e-4
# The search ends early once this share of the chains agree on a cost that a round did not lower.
CONSENSUS = 0.25


def explore(problem: Separable, guesses: Array, changes: Array, floor: Array) -> Array:
    """The end of each chain. Costs below `floor` count as zero.

    The guesses, and whether each entry is to be used, are indexed by round, chain and try.
    """

    def one_round(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        round_, _, ends, costs = carry
        is_new = changes[round_] | (costs == jnp.inf)[:, None, None]
        tries = jnp.where(is_new, guesses[round_], ends[:, None, :])
        found = jax.vmap(lambda tries: _descend(problem, tries))(tries)
        ends = jnp.where((found.cost < costs)[:, None], found.x, ends)
        before, costs = jnp.min(costs), jnp.minimum(found.cost, costs)
        level = (1 + SAME) * jnp.min(costs) + floor
        is_settled = (before <= level) & (jnp.mean(costs <= level) >= CONSENSUS) & (level < jnp.inf)
        return round_ + 1, is_settled, ends, costs

    first = guesses[0, :, 0]
    start = jnp.int32(0), jnp.bool(False), first, jnp.full(len(first), jnp.inf, first.dtype)
    return lax.while_loop(lambda c: (c[0] < len(guesses)) & ~c[1], one_round, start)[2]


def _descend(problem: Separable, tries: Array) -> Projected:
    """The guesses and the steps share one loop, so that the model is compiled once."""
    even = jnp.ones(problem.squares.rows, tries.dtype) if problem.squares.has_loss else None

    def trip(k: Array, carry: tuple[Projected, Array]) -> tuple[Projected, Array]:
        best, damping = carry
        is_guess = k < len(tries)
        x = jnp.where(is_guess, tries[jnp.minimum(k, len(tries) - 1)], problem.step(best, damping))
        trial = problem.evaluate(x, select(is_guess, even, best.roots))
        helps = trial.cost < best.cost
        factor = jnp.where(is_guess, 1, jnp.where(helps, RELEASE, GROWTH))
        return select(helps, trial, best), damping * factor

    blank = jax.tree.map(jnp.ones_like, jax.eval_shape(problem.evaluate, tries[0], even))
    blank = blank._replace(x=tries[0], cost=jnp.inf * blank.cost)
    start = blank, jnp.asarray(FIRST_DAMPING, tries.dtype)
    return lax.fori_loop(0, len(tries) + DESCENT_STEPS, trip, start)[0]
