"""Guesses at a parameter whose meaning is unknown, from the sizes of the data.

A parameter is nearly always a pure number, a place on the x axis, or has the units of a power of x
and y: a width, a rate, a frequency, a height. So each guess is of one such kind, at random.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_course.core.bounds import Box
from jaxopt_course.linalg.products import positive_or

# Each row is a weight; the powers of the span of x, of its largest magnitude and of the size of y;
# and the range of a further power of ten.
KINDS = np.array(
    [
        [4, 0, 0, 0, -1.5, 1.2],  # A pure number.
        [3, 1, 0, 0, -2.5, 0.5],  # A width or a period.
        [3, -1, 0, 0, -1, 2.3],  # A rate.
        [1, 0, 1, 0, -1, 2],
        [1.5, 0, -1, 0, -2, 1.5],
        [0.5, 2, 0, 0, -4, 0],  # A variance.
        [0.5, -2, 0, 0, -1, 4],
        [0.3, -3, 0, 0, -1, 2],
        [1, 0, 0, 1, -1.5, 1],  # A height.
        [0.4, -1, 0, 1, -1.5, 1],
        [0.3, 0, 0, -1, -1, 1.5],
        [0.3, -1, 0, -1, -1, 2],
        [0.7, 0, 0, 0, -9, 9],  # Anything, as where the model holds a constant of nature.
    ]
)
# The shares of the guesses that are places, and that are spread evenly over the frequencies
# which the points resolve.
PLACES, FREQUENCIES, PERIODS = 0.17, 0.12, 0.08
NEGATIVE = 0.25
# This share of the later guesses multiply a chain's own value, by up to so many powers of ten.
RELATIVE, DECADES = 0.3, 1.2


class Dice(NamedTuple):
    """Fixed random numbers. They come from NumPy, since JAX's generator is slow to compile."""

    powers: Any  # Along a last axis.
    factor: Any
    sort: Any  # It tells places and frequencies from the rest.
    even: Any
    column: Any
    change: Any  # It decides whether a guess replaces a chain's own value.
    multiple: Any  # Of that value, in place of the guess, unless it is zero.


@functools.lru_cache(8)
def roll(shape: tuple[int, ...], dtype: np.dtype) -> Dice:
    generator = np.random.default_rng(0)
    kinds = KINDS[generator.choice(len(KINDS), shape, p=KINDS[:, 0] / KINDS[:, 0].sum())]
    factor = 10 ** generator.uniform(kinds[..., 4], kinds[..., 5])
    factor *= np.where(generator.random(shape) < NEGATIVE, -1, 1)
    multiple = 10 ** generator.uniform(-DECADES, DECADES, shape) * (
        generator.random(shape) < RELATIVE
    )
    parts = kinds[..., 1:4], factor, *generator.random((4, *shape)), multiple
    return Dice(*(part.astype(dtype) for part in parts))


def guesses(dice: Dice, places: Array, height: Array, points: int, box: Box) -> Array:
    """`places` has a row of sorted values for each column of x."""
    column = (dice.column * (len(places) - 0.001)).astype(jnp.int32)
    reach = positive_or(jnp.max(jnp.abs(places), axis=1), 1)
    span = positive_or(places[:, -1] - places[:, 0], reach)[column]
    sizes = span, reach[column], positive_or(height, 1)
    guess = dice.factor * jnp.exp(
        sum(dice.powers[..., k] * jnp.log(s) for k, s in enumerate(sizes))
    )

    rank = dice.even * (places.shape[1] - 1.001)
    left, right = (places[column, rank.astype(jnp.int32) + k] for k in (0, 1))
    guess = jnp.where(dice.sort < PLACES, left + rank % 1 * (right - left), guess)
    cycles = dice.even * points / 2  # Over the span.
    guess = jnp.where(dice.sort > 1 - FREQUENCIES - PERIODS, span / cycles, guess)
    guess = jnp.where(dice.sort > 1 - FREQUENCIES, 2 * np.pi * cycles / span, guess)

    lower, upper = (jnp.broadcast_to(side, guess.shape) for side in box)
    within = jnp.where(jnp.isfinite(lower), lower + jnp.abs(guess), upper - jnp.abs(guess))
    within = jnp.where(
        (lower <= within) & (within <= upper), within, lower + dice.even * (upper - lower)
    )
    return jnp.where((lower <= guess) & (guess <= upper), guess, within)
