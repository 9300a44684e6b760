"""Broyden's method: Newton's, with an inverse Jacobian that is learnt from the steps.

A step s that changes F by y shows that the Jacobian should map s to y. The update is the least
change to it that does so. Convergence is superlinear. The true Jacobian is computed only at the
start, and again when a step from the estimate fails.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.limits import require_dense
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.rarely import rarely
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.factors.square import invert, response, weights_for
from jaxopt_course.linalg.magnitudes import typical_magnitudes
from jaxopt_course.linalg.products import combine, dot, norm
from jaxopt_course.roots.damped import DampedMethod, Model
from jaxopt_course.roots.equations import Equations


class Estimate(NamedTuple):
    inverse: Array
    is_exact: Array


@dataclass(frozen=True)
class Broyden(DampedMethod[Estimate]):
    """d = −BF, with B₊ = B + (s − By)·sᵀB / sᵀBy."""

    def check(self, problem: Problem) -> None:
        require_dense("broyden", problem.size, instead="newton")

    def first_memory(self, x: Array) -> Estimate:
        return Estimate(jnp.zeros((x.size, x.size), x.dtype), jnp.bool(False))

    def next_model(
        self, problem: Equations, model: Model[Estimate], old: Point, trial: Point, accepted: Array
    ) -> Model[Estimate]:
        no, yes = jnp.bool(False), jnp.bool(True)

        def update() -> Model[Estimate]:
            b, s, y = model.memory.inverse, trial.x - old.x, trial.output - old.output
            row = combine(s / norm(s), b)
            b = b + jnp.outer(s - dot(b, y), row / dot(row, y))
            return Model(-dot(b, trial.output), no, model.weights, Estimate(b, no))

        def compute() -> Model[Estimate]:
            point = select(accepted, trial, old)
            jacobian, sizes = problem.jacobian(point.x, "dense"), typical_magnitudes(point.x)
            inverse = invert(jnp.asarray(jacobian), sizes, problem.eps).matrix
            weights = weights_for(response(jacobian, sizes))
            return Model(-dot(inverse, point.output), yes, weights, Estimate(inverse, yes))

        advances = accepted & ~old.is_blank
        cheap = lax.cond(advances, update, lambda: model._replace(is_new=no))
        return rarely(~advances & ~model.memory.is_exact, compute, cheap)
