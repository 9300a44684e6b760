"""Successive parabolic interpolation: try the vertex of the parabola through the bracket.

One end can stay put for ever while the other creeps in. So if two trials have not halved the
bracket, the next is a golden section.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxopt_course.univariate.bracket import Bracket, BracketMethod, Sample


@dataclass(frozen=True)
class Parabolic(BracketMethod[tuple[Array, Array]]):
    """Its memory is the bracket's width one trial and two trials ago."""

    def first_memory(self, bracket: Bracket) -> tuple[Array, Array]:
        return (jnp.full_like(bracket.width, jnp.inf),) * 2

    def choose(
        self, bracket: Bracket, memory: tuple[Array, Array], shortest: Array
    ) -> tuple[Array, tuple[Array, Array]]:
        step = to_vertex(bracket.best, bracket.low, bracket.high)
        is_trusted = is_inside(bracket, step) & (bracket.width <= memory[1] / 2)
        trial = jnp.where(is_trusted, kept_apart(bracket, step, shortest), bracket.golden_point)
        return trial, (bracket.width, memory[0])


def to_vertex(best: Sample, first: Sample, second: Sample) -> Array:
    """The step from `best` to the minimum of the parabola through three samples, or else NaN."""
    a, b = first.x - best.x, second.x - best.x
    slope_a, slope_b = (first.value - best.value) / a, (second.value - best.value) / b
    is_convex = (slope_b - slope_a) * jnp.sign(b - a) > 0
    return jnp.where(is_convex, (a - slope_a / (slope_b - slope_a) * (b - a)) / 2, jnp.nan)


def is_inside(bracket: Bracket, step: Array) -> Array:
    return (bracket.low.x - bracket.best.x < step) & (step < bracket.high.x - bracket.best.x)


def kept_apart(bracket: Bracket, step: Array, shortest: Array) -> Array:
    """The trial for a step. One that lands beside a known point tests the longer side instead."""
    low, best, high = bracket
    x, side = best.x + step, bracket.longer_side
    is_clear = jnp.minimum(jnp.abs(step), jnp.minimum(x - low.x, high.x - x)) >= shortest
    return jnp.where(is_clear, x, best.x + jnp.clip(side / 2, -shortest, shortest))
