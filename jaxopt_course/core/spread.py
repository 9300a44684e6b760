"""What a result remembers of its errors, beyond the covariance."""

from enum import IntEnum
from typing import NamedTuple

from jax import Array


class Hold(IntEnum):
    """What an unknown rests on."""

    FREE = 0
    FIXED = 1
    AT_LOWER_BOUND = 2
    AT_UPPER_BOUND = 3
    ON_AN_INEQUALITY = 4


# This is added to the mark of a bound or an inequality, if the covariance counts that as held.
COUNTS_AS_HELD = 8


class Spread(NamedTuple):
    root: Array  # The covariance's finite part is root·rootᵀ, which keeps twice the digits.
    unit: Array  # The cost rises by half of this at one standard error.
    freedom: Array  # The degrees of freedom of that unit. They are infinite if it is known.
    held: Array  # A `Hold` for each real unknown.
