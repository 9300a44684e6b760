"""Iterated local search, in many chains at once.

In each round a chain tries some guesses, descends from the best of them, and keeps the outcome if
that is its lowest yet. After the first round a guess changes only some of the chain's parameters,
so a model of several parts is got right one part at a time.

Guesses are judged with x moved a little aside. A curve that fits only by swinging between the
points, as an aliased frequency does, then looks as bad as it is.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.trees import select
from jaxopt_course.fitting.residuals import SumOfSquares
from jaxopt_course.fitting.start.guesses import Dice
from jaxopt_course.fitting.start.projection import Projected, Separable

DESCENT_STEPS = 24
# A later guess changes about so many of the nonlinear parameters.
CHANGED = 1.2
# The damping starts here, and is multiplied by these after a step that helps and one that does not.
FIRST_DAMPING, RELEASE, GROWTH = 0.1, 0.15, 5.0
# Two chains agree if their costs are within this share of each other.
SAME = 1e-4
# The search ends early once this share of the chains agree on a cost that a round did not lower.
CONSENSUS = 0.25


class End(NamedTuple):
    x: Array
    cost: Array
    rounding: Array


def explore(
    problem: Separable, aside: SumOfSquares, guesses: Array, dice: Dice, floor: Array
) -> End:
    """The end of each chain. Costs below `floor` count as zero.

    `aside` is the sum of squares with x moved. The guesses and the dice are indexed by
    round, chain and try.
    """
    draws = jnp.where(problem.is_linear[None, None, None], 1, dice.change)
    least = draws.min(axis=-1, keepdims=True)  # One always changes.
    changes = draws <= jnp.maximum(CHANGED / sum(~problem.is_linear), least)

    def one_round(carry: tuple[Array, Array, End]) -> tuple[Array, Array, End]:
        round_, _, ends = carry
        own, multiple = ends.x[:, None, :], dice.multiple[round_]
        changed = jnp.where(multiple > 0, multiple * own, guesses[round_])
        tries = jnp.where(changes[round_], changed, own)
        tries = jnp.where((ends.cost == jnp.inf)[:, None, None], guesses[round_], tries)
        found = End(*jax.vmap(lambda tries: _descend(problem, aside, tries))(tries)[:3])
        kept = jax.vmap(select)(found.cost < ends.cost, found, ends)
        best = jnp.argmin(kept.cost)
        level = (1 + SAME) * kept.cost[best] + kept.rounding[best] + floor
        is_settled = (jnp.min(ends.cost) <= level) & (jnp.mean(kept.cost <= level) >= CONSENSUS)
        return round_ + 1, is_settled & (level < jnp.inf), kept

    first, zeros = guesses[0, :, 0], jnp.zeros_like(guesses[0, :, 0, 0])
    start = jnp.int32(0), jnp.bool(False), End(first, zeros + jnp.inf, zeros)
    return lax.while_loop(lambda c: (c[0] < len(guesses)) & ~c[1], one_round, start)[2]


def _descend(problem: Separable, aside: SumOfSquares, tries: Array) -> Projected:
    """The guesses and the steps share one loop, so that the model is compiled once."""
    even = jnp.ones(problem.squares.rows, tries.dtype) if problem.squares.has_loss else None

    def trip(k: Array, carry: tuple[Projected, Array]) -> tuple[Projected, Array]:
        best, damping = carry
        is_guess = k < len(tries)
        x = jnp.where(is_guess, tries[jnp.minimum(k, len(tries) - 1)], problem.step(best, damping))
        squares = select(is_guess, aside, problem.squares)
        is_first_step = k == len(tries)  # It returns to the true x.
        trial = replace(problem, squares=squares).evaluate(
            jnp.where(is_first_step, best.x, x), select(is_guess, even, best.roots)
        )
        helps = (trial.cost < best.cost) | is_first_step
        factor = jnp.where(k <= len(tries), 1, jnp.where(helps, RELEASE, GROWTH))
        return select(helps, trial, best), damping * factor

    blank = jax.tree.map(jnp.ones_like, jax.eval_shape(problem.evaluate, tries[0], even))
    blank = blank._replace(x=tries[0], cost=jnp.inf * blank.cost)
    start = blank, jnp.asarray(FIRST_DAMPING, tries.dtype)
    return lax.fori_loop(0, len(tries) + DESCENT_STEPS, trip, start)[0]
