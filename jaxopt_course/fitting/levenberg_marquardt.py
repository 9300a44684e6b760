"""Levenberg-Marquardt: Gauss-Newton, damped toward steepest descent as far as it needs to be.

The damping λ rises when the linear model predicts a step badly and falls when it predicts well.
Each unknown is damped in proportion to the length of its column of J, so the path does not
depend on the units of the unknowns (Marquardt).

That scaling has a known vice: an unknown with little effect is hardly damped, and can be thrown
onto a plateau where it has none, such as a huge rate in exp(−rate·t). Two guards prevent it. The
scale follows a shrinking column only slowly (after Moré), and such a throw is rejected.

Damping also hides a valley whose curvature is far below λ: the steps along it are lost in rounding,
so λ is never released. Where the rescue finds the Hessian singular, the method restarts undamped.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.method import Start, State
from jaxopt_course.core.point import Point, decrease
from jaxopt_course.core.settings import require_between
from jaxopt_course.core.status import Reason
from jaxopt_course.core.tolerances import VANISHED
from jaxopt_course.core.trees import select
from jaxopt_course.fitting.residuals import LeastSquaresMethod, SumOfSquares

# A step is accepted if it achieves this share of the predicted decrease.
ACCEPTABLE = 1e-4
# The most that one good step lowers the damping by.
FASTEST_RELEASE = 0.1
# The share of a column's greatest length that is remembered from one step to the next.
MEMORY = 0.8
# An unknown is losing its effect if one step shrinks its column to this share of its length.
SHRUNK = 0.1


class Damping(NamedTuple):
    strength: Array  # λ.
    growth: Array  # The factor for λ at the next rejection. It doubles while they continue.
    scale: Array  # The diagonal of D.


@dataclass(frozen=True, kw_only=True)
class LevenbergMarquardt(LeastSquaresMethod[Damping]):
    """Solve (JᵀJ + λDᵀD)·p = −Jᵀr by QR, and adapt λ by Nielsen's rule.

    Args:
        initial_damping: The first λ. Raise it for a more cautious start.
    """

    initial_damping: float = 1e-2

    def __post_init__(self) -> None:
        require_between("initial_damping", self.initial_damping, 0)

    def first_state(self, problem: SumOfSquares, start: Start) -> State[Damping]:
        damping = first_damping(problem, start, self.initial_damping)
        return State(start.point, start.point.x, False, damping)

    def step(self, problem: SumOfSquares, state: State[Damping], trial: Point) -> State[Damping]:
        accepted, damping = adapt(problem, state.point, trial, state.memory)
        point = select(accepted, trial, state.point)
        step = problem.damped_step(point, jnp.sqrt(damping.strength) * damping.scale)
        return State(point, point.x + step, accepted, damping)


def first_damping(problem: SumOfSquares, start: Start, usual: float) -> Damping:
    is_undamped = start.cause == Reason.RUNNING_UNDAMPED
    strength = jnp.where(is_undamped, problem.least_damping**2, usual).astype(problem.dtype)
    return Damping(strength, strength, start.point.model.lengths)


def adapt(
    problem: SumOfSquares, old: Point, trial: Point, damping: Damping
) -> tuple[Array, Damping]:
    """Whether to accept the trial, and the damping for the next."""
    gain_ratio = decrease(old, trial) / jnp.abs(problem.predicted_decrease(old, trial.x - old.x))
    accepted = old.is_blank | ((gain_ratio > ACCEPTABLE) & ~_loses_a_parameter(old, trial))

    release = jnp.maximum(FASTEST_RELEASE, 1 - (2 * gain_ratio - 1) ** 3)
    release = jnp.where(old.is_blank, 1, release)
    relaxed = Damping(
        jnp.maximum(damping.strength * release, VANISHED(problem.eps)),
        jnp.full_like(release, 2),
        jnp.maximum(MEMORY * damping.scale, trial.model.lengths),
    )
    tightened = Damping(damping.strength * damping.growth, 2 * damping.growth, damping.scale)
    return accepted, select(accepted, relaxed, tightened)


def _loses_a_parameter(old: Point, trial: Point) -> Array:
    """Whether the step throws an unknown so far out that it no longer has any effect."""
    thrown = jnp.abs(trial.x) > 2 * jnp.abs(old.x)
    return jnp.any(thrown & (trial.model.lengths < SHRUNK * old.model.lengths))
