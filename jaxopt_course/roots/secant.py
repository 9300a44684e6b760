"""The secant method: step to the zero of the line through the last two points.

It needs no derivative, and the number of correct digits grows by 1.618 at each step.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.roots.damped import DampedMethod, Model


@dataclass(frozen=True)
class Secant(DampedMethod[None]):
    """x₊ = x − F(x)·(x − x₋) / (F(x) − F(x₋))."""

    def check(self, problem: Problem) -> None:
        if problem.size != 1:
            raise ValueError("The method 'secant' takes one real unknown. Use method='broyden'.")

    def next_model(
        self, problem: Problem, model: Model[None], old: Point, trial: Point, accepted: Array
    ) -> Model[None]:
        residual = jnp.where(accepted, trial.output, old.output)
        step = -residual / (trial.output - old.output) * (trial.x - old.x)
        has_line = trial.is_finite & ~old.is_blank  # Without one, the first step is blind.
        is_first_line = has_line & (model.step[0] == 0) & jnp.isfinite(step[0])
        return model._replace(step=jnp.where(has_line, step, model.step), is_new=is_first_line)
