"""What the three stages remember of a constrained solve."""

from typing import NamedTuple

from jax import Array


class KKTWatch(NamedTuple):
    mu: Array  # The method's barrier parameter, with which it also starts again.
    target: Array  # The scaled error at which the method hands its point over.
    rows: Array  # The method's factors for the constraints.
    is_close: Array  # Whether it met the target.
    cost_unit: Array  # The change in the cost that is one in the method's scaling.
    promise: Array  # What the method's next step would change the cost by, if that needs no shift.
    start: Array
    start_value: Array
    scaled_at: Array  # The sizes of x and of minus the cost when the method last started.
    extent: Array  # The largest magnitude that each component of x has had.
    saddle_value: Array  # At the last point that the rescue stepped away from.
    rejected: Array  # Rejected trials in a row.
    short: Array  # Very short steps in a row.
    rescues: Array
