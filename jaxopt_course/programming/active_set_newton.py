"""The primal-dual active-set method, which takes a program from an earlier solution to its own.

Each step solves the program with the active rows as equalities, and the others left out. Then all
the rows with a negative multiplier are released, and all that are violated become active. This is
Newton's method on min(slack, multiplier) = 0 (Hintermüller, Ito and Kunisch), and near the solution
it ends in a step or two.

A step that leaves a larger residual than it found is followed only as far as the first change of a
row, as in a parametric method. That includes the huge step of a singular system, where the active
rows are too many or too few, so two such steps make a pivot of the simplex method.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.method import Progress, Resumption, Verdict, W
from jaxopt_course.core.point import Point, largest_magnitude
from jaxopt_course.core.tolerances import HALF_DIGITS, HOPELESS, ITERATED, TIGHT
from jaxopt_course.linalg.factors.augmented import System
from jaxopt_course.programming.newton_system import (
    Rows,
    factor,
    rows_times,
    weighted_rows,
)
from jaxopt_course.programming.scaled import Claim, Earlier, Scaled, progress

# It can cycle, so the interior-point method takes over after about as many steps as that needs.
MOST_STEPS = 12
# A whole step may raise the largest residual by this factor.
GROWTH = 10


class Guess(NamedTuple):
    """Its rows are those of the Newton system: A's, and then the lower and the upper bounds."""

    x: Array
    z: Array
    is_active: Array
    error: Array
    is_final: Array
    steps: Array


@dataclass(frozen=True)
class ActiveSetNewton(Resumption[Guess, W]):
    system: System | None
    program: Scaled
    earlier: Earlier
    blank: Point
    max_steps: Array
    judge: Callable[[Claim], Verdict[W]]

    def first(self) -> Guess:
        (x, y, sides), rows = self.earlier, Rows.of(self.program)
        z = jnp.append(y, sides)
        is_active = rows.exists & (~rows.is_inequality | (z > 0))
        unknown = jnp.full((), jnp.inf, x.dtype)
        return Guess(
            x, jnp.where(is_active, z, 0), is_active, unknown, jnp.bool(False), jnp.int32(0)
        )

    def after(self, state: Guess) -> Guess:
        x, z, is_active, is_settled = _advance(self.system, self.program, *state[:3])
        error, eps = self.program.error(*self._claim(x, z)), self.program.eps
        is_accurate = error <= jnp.where(error < state.error / 2, ITERATED(eps), HALF_DIGITS(eps))
        return Guess(x, z, is_active, error, is_settled & is_accurate, state.steps + 1)

    def progress(self, state: Guess) -> Progress:
        point = progress(self.program, self.blank, self._claim(state.x, state.z)[0], state.error)
        goes_on = ~state.is_final & (state.steps < jnp.minimum(self.max_steps, MOST_STEPS))
        return Progress(point, state.steps, goes_on)

    def verdict(self, state: Guess) -> Verdict[W]:
        x, y = self._claim(state.x, state.z)
        verdict = self.judge(Claim(x, y, jnp.zeros_like(x), state.is_final))
        return verdict._replace(evaluations=state.steps + 1)

    def _claim(self, x: Array, z: Array) -> tuple[Array, Array]:
        return jnp.clip(x, self.program.lower, self.program.upper), z[: len(self.program.b)]


def _advance(
    system: System | None, program: Scaled, x: Array, z: Array, is_active: Array
) -> tuple[Array, Array, Array, Array]:
    """The next x, multipliers and active rows, and whether they may be the solution."""
    (h, exists, is_inequality), eps, m = Rows.of(program), program.eps, len(program.b)
    on_lower, on_upper = is_active[m:].reshape(2, -1)

    def on_bounds(x: Array) -> Array:
        return jnp.where(on_lower, program.lower, jnp.where(on_upper, program.upper, x))

    def residuals(x: Array, z: Array) -> tuple[Array, Array]:
        slope = program.curve(x) + program.q + weighted_rows(program, z)
        return slope, jnp.where(exists, h - rows_times(program, x), 0)

    x = on_bounds(x)
    slope, slack = residuals(x, z)
    weights = jnp.where(is_active, 0, jnp.asarray(HOPELESS(eps), x.dtype))
    solve = factor(system, program, weights, is_active, is_active_set=True)
    dx, dz = solve(-slope, jnp.where(is_active, slack, 0))
    new_x, new_z = on_bounds(x + dx), jnp.where(is_active, z + dz, 0)
    new_slope, new_slack = residuals(new_x, new_z)
    # A bound's multiplier is whatever slope is left on its unknown.
    new_z += jnp.where(is_active, jnp.concatenate([0 * z[:m], new_slope, -new_slope]), 0)
    of_x, of_z = 1 + largest_magnitude(x), 1 + largest_magnitude(z)
    # What must stay at zero or above: an active row's multiplier, and any other's slack.
    old, new = (
        jnp.where(is_active, a / of_z, b / of_x) for a, b in ((z, slack), (new_z, new_slack))
    )
    changes = is_inequality & (new < -TIGHT(eps))
    shares = jnp.where(changes, jnp.maximum(old, 0) / (jnp.maximum(old, 0) - new), 1)

    def residual(slope: Array, slack: Array, margins: Array) -> Array:
        parts = slope / of_z, slack * is_active / of_x, jnp.minimum(margins, 0) * is_inequality
        return largest_magnitude(jnp.concatenate(parts))

    new_slope = jnp.where(on_lower | on_upper, 0, new_slope)
    # Where the cost falls for ever, a step goes far and leaves the slope as it was.
    is_level = largest_magnitude(new_slope) <= HALF_DIGITS(eps) * (
        of_z + largest_magnitude(program.q)
    )
    is_level &= program.shows_data(new_x)
    is_whole = residual(new_slope, new_slack, new) <= GROWTH * residual(slope, slack, old)
    share = jnp.where(is_whole, 1, jnp.min(shares))
    changes &= is_whole | (jnp.arange(len(z)) == jnp.argmin(shares))
    is_active ^= changes
    z = jnp.where(is_active, z + share * (new_z - z), 0)
    return x + share * (new_x - x), z, is_active, is_level & ~jnp.any(changes)
