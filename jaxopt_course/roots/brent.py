"""Brent's method for a root: interpolation where it works, and bisection where it does not.

x is taken as a quadratic in F through three points, or as a line through two. The step to F = 0
is trusted if it stays in the nearer three quarters of the interval and is under half the step
before last (Brent, Algorithms for Minimization without Derivatives, chapter 4).
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.roots.interval import IntervalMethod

Steps = tuple[Array, Array]  # The lengths of the last step and of the one before.


@dataclass(frozen=True)
class Brent(IntervalMethod[Steps]):
    def first_memory(self, width: Array) -> Steps:
        return 2 * width, 2 * width

    def choose(
        self, problem: Problem, best: Point, other: Point, previous: Point, memory: Steps
    ) -> tuple[Array, Steps]:
        across, back = other.x - best.x, previous.x - best.x
        # Lagrange's formula, with each F as a multiple of the best point's.
        f_other, f_previous = other.output / best.output, previous.output / best.output
        quadratic = across / (f_other - 1) * (f_previous / (f_other - f_previous))
        quadratic += back / (f_previous - 1) * (f_other / (f_previous - f_other))
        step = jnp.where(previous.x == other.x, across / (1 - f_other), quadratic)

        last, before = memory
        is_trusted = (step / across > 0) & (step / across < 0.75) & (jnp.abs(step) < before / 2)
        shortest = 2 * problem.eps * jnp.abs(best.x)
        is_trusted &= before > shortest
        step = jnp.where(is_trusted, step, across / 2)
        length = jnp.abs(step)
        step = jnp.sign(across) * jnp.maximum(length, shortest)
        return best.x + step, (length, jnp.where(is_trusted, last, length))
