"""What the three stages remember of a constrained solve."""

from typing import NamedTuple

from jax import Array


class Watch(NamedTuple):
    mu: Array  # The method's, and so the one that it starts again with.
    target: Array
    rows: Array  # The method's factors for the constraints.
    is_close: Array  # Whether it met the target.
    unit: Array  # Of the cost, as it scales that.
    promise: Array  # What its next step would change the cost by, if that needs no shift.
    start: Array
    start_value: Array
    scaled_at: Array  # The sizes of x and of minus the cost when the method last started.
    extent: Array  # The largest magnitude that each component of x has had.
    saddle_value: Array  # At the last point that the rescue stepped away from.
    rejected: Array
    short: Array
    rescues: Array
