"""Brent's method: parabolas where they work, and golden sections where they do not.

The parabola goes through the three lowest points so far. Its vertex is trusted if it lies in the
bracket and the step to it is under half the step before last. On a smooth cost the number of
correct digits grows by 1.32 a step (Brent, Algorithms for Minimization without Derivatives).
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.trees import select
from jaxopt_course.univariate.bracket import Bracket, BracketMethod, Sample
from jaxopt_course.univariate.parabolic import is_inside, kept_apart, to_vertex


class Recent(NamedTuple):
    second: Sample  # The second lowest point.
    third: Sample
    last_step: Array
    step_before: Array


@dataclass(frozen=True)
class Brent(BracketMethod[Recent]):
    def first_memory(self, bracket: Bracket) -> Recent:
        low, high = (
            Sample(x, jnp.where(jnp.isnan(value), jnp.inf, value)) for x, value in bracket[::2]
        )
        second, third = select(low.value <= high.value, (low, high), (high, low))
        return Recent(second, third, bracket.width, bracket.width)

    def choose(self, bracket: Bracket, memory: Recent, shortest: Array) -> tuple[Array, Recent]:
        low, best, high = bracket
        step = to_vertex(best, memory.second, memory.third)
        is_trusted = is_inside(bracket, step) & (jnp.abs(step) < memory.step_before / 2)
        # If a bound is the best point, one short step inward can confirm it.
        is_at_bound = (best.x == low.x) | (best.x == high.x)
        step = jnp.where(is_trusted, step, 0)
        trial = jnp.where(
            is_trusted | is_at_bound, kept_apart(bracket, step, shortest), bracket.golden_point
        )
        return trial, memory._replace(
            last_step=jnp.abs(trial - best.x),
            step_before=jnp.where(is_trusted, memory.last_step, jnp.abs(bracket.longer_side)),
        )

    def update(self, bracket: Bracket, memory: Recent, trial: Sample) -> tuple[Bracket, Recent]:
        beaten = select(trial.value < bracket.best.value, bracket.best, trial)
        third = select(beaten.value <= memory.third.value, beaten, memory.third)
        second, third = select(
            beaten.value <= memory.second.value, (beaten, memory.second), (memory.second, third)
        )
        return bracket.narrowed(trial), memory._replace(second=second, third=third)
