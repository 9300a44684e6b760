"""Newton's method in a trust region, with the step found by truncated conjugate gradients.

The quadratic model is trusted only within a radius, which grows while the model predicts well
and shrinks when it does not. Conjugate gradients minimises the model from Hessian-vector
products alone, so memory is linear in the number of unknowns. If it meets negative curvature it
follows it to the boundary, which is how the method gets away from saddles (Steihaug).
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.method import SelfStarting, Start, State
from jaxopt_course.core.point import Point, decrease
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.tolerances import HALF_DIGITS
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.conjugate_gradients import conjugate_gradients
from jaxopt_course.linalg.products import dot, finite_part, norm, positive_or

# Shares of the predicted decrease: to accept a step, to keep the radius, and to enlarge it.
ACCEPTABLE, FAIR, GOOD = 1e-4, 0.25, 0.75
SHRINK, GROW = 0.25, 2.5
# The inner solve cuts its residual by at least this factor.
LOOSEST = 0.01
MOST_PRODUCTS = 500


class Region(NamedTuple):
    radius: Array
    predicted_decrease: Array  # For the step being tried.
    first_optimality: Array


@dataclass(frozen=True)
class NewtonCG(SelfStarting[Problem, Region]):
    """Minimise ∇fᵀp + ½pᵀHp roughly, subject to ‖p‖ ≤ radius, without forming H."""

    default_max_steps: ClassVar[int] = 5_000

    def first_state(self, problem: Problem, start: Start) -> State[Region]:
        blank = start.point
        radius = positive_or(norm(blank.x), 1)
        return State(blank, blank.x, False, Region(radius, radius, radius))

    def step(self, problem: Problem, state: State[Region], trial: Point) -> State[Region]:
        old, region = state.point, state.memory
        gain_ratio = decrease(old, trial) / jnp.abs(region.predicted_decrease)
        accepted = old.is_blank | (gain_ratio > ACCEPTABLE)

        length = positive_or(norm(trial.x - old.x), region.radius)
        radius = jnp.where(gain_ratio > FAIR, region.radius, SHRINK * length)
        radius = jnp.where(gain_ratio > GOOD, jnp.maximum(radius, GROW * length), radius)
        started = radius, region.first_optimality
        radius, first = select(old.is_blank, (region.radius, trial.optimality), started)
        return _propose(problem, select(accepted, trial, old), accepted, radius, first)


def _propose(
    problem: Problem, point: Point, accepted: Array | bool, radius: Array, first: Array
) -> State[Region]:
    hessian, is_free = (
        problem.hessian_operator(point.x),
        problem.is_free(point.x, point.gradient),
    )
    # Tightening the inner solve as the gradient falls makes convergence superlinear.
    rtol = jnp.clip(jnp.sqrt(point.optimality / first), HALF_DIGITS(problem.eps), LOOSEST)
    products = min(4 * problem.size + 8, MOST_PRODUCTS)
    inner = conjugate_gradients(
        lambda v: finite_part(hessian(v)) * is_free, -point.gradient, rtol, products, radius
    )
    predicted = dot(inner.x, inner.residual - point.gradient) / 2
    return State(point, point.x + inner.x, accepted, Region(radius, predicted, first))
