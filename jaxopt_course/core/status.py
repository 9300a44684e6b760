"""How a solve ended: the public status, and the finer reason behind its message."""

from enum import IntEnum

import jax.numpy as jnp
from jax import Array, lax


class Status(IntEnum):
    """Compare with `result.status`, also when it is traced or batched."""

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NOT_FINITE = 3
    UNBOUNDED = 4
    INFEASIBLE = 5
    STOPPED = 6
    NO_SIGN_CHANGE = 7
    NOT_POSITIVE_DEFINITE = 8


# Each status owns this many consecutive reason codes.
_BLOCK = 100


class Reason(IntEnum):
    """Why the loop stopped. Negative codes mean that it has not."""

    RUNNING = -1
    UNDER_REVIEW = -2  # The method is done, and its point awaits the criterion's verdict.
    RUNNING_INSIDE = -3  # The method starts again, a little inside the bounds.
    RUNNING_UNDAMPED = -4  # It starts again, with no damping if it has any.

    TOLERANCE_MET = Status.CONVERGED * _BLOCK
    ROUNDING_FLOOR = TOLERANCE_MET + 1
    SINGULAR_FLOOR = TOLERANCE_MET + 2
    PROVED_OPTIMAL = TOLERANCE_MET + 3
    LOWEST_FOUND = TOLERANCE_MET + 4
    BEST_OF_GRID = TOLERANCE_MET + 5
    AT_KINK = TOLERANCE_MET + 6
    COST_SETTLED = TOLERANCE_MET + 7
    HALF_DIGITS = TOLERANCE_MET + 8

    OUT_OF_STEPS = Status.MAX_STEPS * _BLOCK

    NO_PROGRESS = Status.STALLED * _BLOCK
    TOLERANCE_TOO_TIGHT = NO_PROGRESS + 1
    NOT_A_MINIMUM = NO_PROGRESS + 2
    PLATEAU = NO_PROGRESS + 3
    DIVERGED = NO_PROGRESS + 4
    ILL_CONDITIONED = NO_PROGRESS + 5
    NOT_A_ROOT = NO_PROGRESS + 6
    ASYMPTOTE = NO_PROGRESS + 7
    DISCONTINUITY = NO_PROGRESS + 8
    RESIDUAL_REMAINS = NO_PROGRESS + 9
    NO_MULTIPLIERS = NO_PROGRESS + 10
    UNCERTIFIED = NO_PROGRESS + 11
    NODES_LOST = NO_PROGRESS + 12
    GAP_REMAINS = NO_PROGRESS + 13
    NO_EFFECT = NO_PROGRESS + 14
    NOT_A_FIXED_POINT = NO_PROGRESS + 15
    DRIFTS = NO_PROGRESS + 16
    WRONG_PATTERN = NO_PROGRESS + 17
    NOT_RESCUED = NO_PROGRESS + 18

    BAD_START = Status.NOT_FINITE * _BLOCK
    EDGE_OF_DOMAIN = BAD_START + 1
    UNDEFINED_INSIDE = BAD_START + 2
    BAD_SYSTEM = BAD_START + 3
    BAD_COEFFICIENTS = BAD_START + 4
    NOWHERE_FINITE = BAD_START + 5
    BAD_DERIVATIVE = BAD_START + 6

    FALLS_FOREVER = Status.UNBOUNDED * _BLOCK
    POLE = FALLS_FOREVER + 1
    HAS_RAY = FALLS_FOREVER + 2

    EMPTY_BOX = Status.INFEASIBLE * _BLOCK
    LEAST_VIOLATION = EMPTY_BOX + 1
    CONTRADICTION = EMPTY_BOX + 2
    NO_INTEGER_POINT = EMPTY_BOX + 3

    BY_CALLBACK = Status.STOPPED * _BLOCK
    INTERRUPTED = BY_CALLBACK + 1
    OUT_OF_TIME = BY_CALLBACK + 2

    SAME_SIGN = Status.NO_SIGN_CHANGE * _BLOCK

    NO_CURVATURE = Status.NOT_POSITIVE_DEFINITE * _BLOCK
    NOT_SYMMETRIC = NO_CURVATURE + 1
    NOT_CONVEX = NO_CURVATURE + 2


def status_of(reason: Array) -> Array:
    """A solve that is stepped by hand and still running has so far only run out of steps."""
    return jnp.where(reason < 0, jnp.int32(Status.MAX_STEPS), lax.div(reason, jnp.int32(_BLOCK)))


def first_that_holds(*cases: tuple[Array | bool, Array | int], otherwise: Array | int) -> Array:
    """The code of the first `(condition, code)` whose condition is true."""
    chosen = jnp.asarray(otherwise, jnp.int32)
    for condition, code in reversed(cases):
        chosen = jnp.where(condition, jnp.asarray(code, jnp.int32), chosen)
    return chosen
