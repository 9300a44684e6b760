"""Gauss-Newton for as long as its steps are of a believable length, and then Levenberg-Marquardt.

Each suits one kind of large fit. In a network of stiff links, such as a pose graph, any damping
holds back the long-range modes and settles the links first. The fit is then in a narrow curved
valley, where it crawls. A shortened Gauss-Newton step relaxes all the modes together. But where the
Jacobian is nearly singular, as for the distant points of a bundle adjustment, that step is huge and
points nowhere useful. So a step that fails is shortened, unless it was longer than x.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.method import Start, State
from jaxopt_course.core.point import Point, decrease
from jaxopt_course.core.trees import select
from jaxopt_course.fitting.levenberg_marquardt import ACCEPTABLE, Damping, adapt, first_damping
from jaxopt_course.fitting.residuals import LeastSquaresMethod, SumOfSquares
from jaxopt_course.linalg.products import dot, norm

# A step that fails is cut by the first factor. After one that works, the share grows by the second.
SHRINK, GROW = 0.5, 2.0
# Gauss-Newton is also given up when this share of its step fails.
SHORTEST = 1e-3
# Levenberg-Marquardt always keeps so much of the damping that holds a step to the size of x, or
# rounding would push x about where the Jacobian is singular.
LEAST_SHARE = 1e-9
FIRST_DAMPING = 1e-4


class Blend(NamedTuple):
    damping: Damping
    share: Array  # Of Gauss-Newton's step. It is zero once the steps are damped.


@dataclass(frozen=True)
class Hybrid(LeastSquaresMethod[Blend]):
    def first_state(self, problem: SumOfSquares, start: Start) -> State[Blend]:
        blank, damping = start.point, first_damping(problem, start, FIRST_DAMPING)
        return State(blank, blank.x, False, Blend(damping, jnp.ones_like(blank.value)))

    def step(self, problem: SumOfSquares, state: State[Blend], trial: Point) -> State[Blend]:
        old, (damping, share) = state.point, state.memory
        is_damped, move = share == 0, trial.x - old.x
        accepted, adapted = adapt(problem, old, trial, damping)
        falls = old.is_blank | (decrease(old, trial) > -ACCEPTABLE * dot(old.gradient, move))
        accepted = jnp.where(is_damped, accepted, falls)
        point = select(accepted, trial, old)
        damping = select(is_damped, adapted, damping._replace(scale=point.model.lengths))

        is_wild = ~(norm(move) <= share * norm(old.x)) | (share < SHORTEST)
        share = jnp.where(accepted, jnp.minimum(GROW * share, 1), SHRINK * share * ~is_wild)
        damped = jnp.hypot(
            jnp.sqrt(damping.strength) * damping.scale, problem.relative_damping(point, LEAST_SHARE)
        )
        plain = problem.least_damping * point.model.lengths
        step = problem.damped_step(point, jnp.where(share == 0, damped, plain))
        return State(
            point, point.x + jnp.where(share == 0, 1, share) * step, accepted, Blend(damping, share)
        )
