"""Interval arithmetic on arrays, rounded outward.

Each result holds the exact result for every choice of operands from their intervals. XLA has no
directed rounding, so an end is moved outward by more than the operation's error, and by the
smallest normal number, below which XLA flushes to zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

# The error allowed for an elementary function, in roundings. XLA's are within a few.
ELEMENTARY = 16


class Interval(NamedTuple):
    """For a truth value, `low` is whether it is certainly true and `high` whether it may be."""

    low: Array
    high: Array

    @property
    def magnitude(self) -> Array:
        return jnp.maximum(jnp.abs(self.low), jnp.abs(self.high))


def outward(
    low: Array, high: Array, roundings: Array | float = 2, size: Array | float = 0
) -> Interval:
    """Ends that are wrong by up to so many roundings of themselves and of `size`."""
    if not jnp.issubdtype(low.dtype, jnp.floating):
        return Interval(low, high)
    limits = jnp.finfo(low.dtype)

    def lowered(end: Array) -> Array:
        end = jnp.minimum(end, limits.max)
        end -= roundings * limits.eps * (jnp.abs(end) + size) + limits.tiny
        return jnp.where(jnp.isnan(end), -jnp.inf, end)

    return Interval(lowered(low), -lowered(-high))


def add(a: Interval, b: Interval) -> Interval:
    return outward(a.low + b.low, a.high + b.high)


def negate(a: Interval) -> Interval:
    return Interval(-a.high, -a.low)


def multiply(a: Interval, b: Interval) -> Interval:
    corners = jnp.stack([jnp.where((u == 0) | (v == 0), 0, u * v) for u in a for v in b])
    return outward(jnp.min(corners, axis=0), jnp.max(corners, axis=0))


def reciprocal(a: Interval) -> Interval:
    low = jnp.where((a.low < 0) & (a.high >= 0), -jnp.inf, 1 / a.high)
    high = jnp.where((a.low <= 0) & (a.high > 0), jnp.inf, 1 / a.low)
    is_zero = a.magnitude == 0
    return outward(jnp.where(is_zero, -jnp.inf, low), jnp.where(is_zero, jnp.inf, high))


def absolute(a: Interval) -> Interval:
    return Interval(jnp.maximum(jnp.maximum(a.low, -a.high), 0), a.magnitude)


def rising(
    function: Callable[[Array], Array], a: Interval, roundings: float = ELEMENTARY
) -> Interval:
    return outward(function(a.low), function(a.high), roundings)


def at_least_zero(a: Interval) -> Interval:
    return Interval(jnp.maximum(a.low, 0), jnp.maximum(a.high, 0))


def integer_power(a: Interval, exponent: int) -> Interval:
    if exponent < 0:
        return reciprocal(integer_power(a, -exponent))
    if exponent % 2:
        return rising(lambda x: lax.integer_pow(x, exponent), a, exponent + 1)
    return at_least_zero(rising(lambda x: lax.integer_pow(x, exponent), absolute(a), exponent + 1))


def power(base: Interval, exponent: Interval) -> Interval:
    """A negative base counts only with a whole exponent, where the power may have either sign."""

    def of_positive(base: Interval) -> Interval:
        corners = jnp.stack([u**v for u in base for v in exponent])
        return at_least_zero(
            outward(jnp.min(corners, axis=0), jnp.max(corners, axis=0), ELEMENTARY)
        )

    right, left = of_positive(at_least_zero(base)), of_positive(at_least_zero(negate(base)))
    is_fixed = exponent.low == exponent.high
    may_be_odd = ~is_fixed | (exponent.low % 2 == 1)
    may_be_even = ~is_fixed | (exponent.low % 2 == 0)
    left = Interval(
        jnp.where(may_be_odd, -left.high, left.low), jnp.where(may_be_even, left.high, -left.low)
    )
    has_left = (base.low < 0) & (may_be_odd | may_be_even)
    return either(left, has_left, right, ~has_left | (base.high >= 0))


def either(a: Interval, has_a: Array, b: Interval, has_b: Array) -> Interval:
    """The hull of the intervals that are possible."""
    low = jnp.where(has_a & has_b, jnp.minimum(a.low, b.low), jnp.where(has_a, a.low, b.low))
    high = jnp.where(has_a & has_b, jnp.maximum(a.high, b.high), jnp.where(has_a, a.high, b.high))
    return Interval(low, high)


def may_hold(a: Interval, phase: float, period: float) -> Array:
    """Whether the interval may hold phase + k·period for a whole k."""
    turns = outward((a.low - phase) / period, (a.high - phase) / period, 4, 1)
    return jnp.floor(turns.high) >= turns.low


def wave(function: Callable[[Array], Array], a: Interval, crest: float) -> Interval:
    first, last = function(a.low), function(a.high)
    ends = outward(jnp.minimum(first, last), jnp.maximum(first, last), ELEMENTARY, 0.25)
    low = jnp.where(may_hold(a, crest + jnp.pi, 2 * jnp.pi), -1, jnp.maximum(ends.low, -1))
    return Interval(low, jnp.where(may_hold(a, crest, 2 * jnp.pi), 1, jnp.minimum(ends.high, 1)))


def tangent(a: Interval) -> Interval:
    has_pole, ends = may_hold(a, jnp.pi / 2, jnp.pi), rising(jnp.tan, a)
    return Interval(
        jnp.where(has_pole, -jnp.inf, ends.low), jnp.where(has_pole, jnp.inf, ends.high)
    )


def summed(add_up: Callable[..., Array], terms: int, *parts: Interval) -> Interval:
    """For an operation that adds up entries of its operands, at most `terms` of them at a time."""
    low, high = (add_up(*ends) for ends in zip(*parts, strict=True))
    sizes = [add_up(*map(jnp.abs, ends)) for ends in zip(*parts, strict=True)]
    return Interval(
        outward(low, low, terms + 1, sizes[0]).low, outward(high, high, terms + 1, sizes[1]).high
    )


def bilinear(
    product: Callable[[Array, Array], Array], terms: int, a: Interval, b: Interval
) -> Interval:
    """A sum of products, from the operands' midpoints and radii."""
    (mid_a, mid_b) = a.low / 2 + a.high / 2, b.low / 2 + b.high / 2
    radius_a, radius_b = a.high / 2 - a.low / 2, b.high / 2 - b.low / 2
    middle = product(mid_a, mid_b)
    radius = product(jnp.abs(mid_a), radius_b) + product(radius_a, b.magnitude)
    return outward(
        middle - radius, middle + radius, 2 * terms + 8, product(a.magnitude, b.magnitude)
    )
