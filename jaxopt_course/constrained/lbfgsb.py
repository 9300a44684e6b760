"""L-BFGS within bounds.

An unknown that a scaled gradient step would carry past a bound is sent to that bound. The others
take the L-BFGS step for the problem in which those are fixed, and the line search follows the ray
as it bends along the bounds (Bertsekas; Kim, Sra and Dhillon). Unlike Byrd, Lu, Nocedal and Zhu's
method of this name, it needs no sorting of the points where the ray meets the bounds.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.trees import select
from jaxopt_course.line_search.descent import Heading, LastStep, downhill
from jaxopt_course.unconstrained.lbfgs import LBFGS, USUAL_MEMORY, Memory, Pairs


@dataclass(frozen=True, kw_only=True)
class LBFGSB(LBFGS):
    """L-BFGS on the unknowns that are free of their bounds.

    Args:
        memory: How many steps to keep. The default is 10.
        line_search: How to choose the step size.
    """

    takes_bounds: ClassVar[bool] = True

    def evaluate(self, problem: Problem, x: Array) -> Point:
        """The point keeps the gradient from before its projection, to learn the curvature from."""
        value, gradient = problem.value_and_gradient(x)
        point = problem.point(x, value, gradient, problem.noise(value))
        return point._replace(unprojected=jnp.where(jnp.isfinite(gradient), gradient, 0))

    def first_memory(self, problem: Problem, start: Point) -> Pairs:
        return Pairs.empty((self.memory or USUAL_MEMORY) + 1, start)

    def remember(self, memory: Memory, old: Point, new: Point, accepted: Array) -> Memory:
        old, new = (point._replace(gradient=point.unprojected) for point in (old, new))
        return memory.after(old, new, accepted)

    def heading(self, problem: Problem, point: Point, last: LastStep, memory: Memory) -> Heading:
        assert isinstance(memory, Pairs)
        is_free, to_bound = problem.box.split(point.x, point.gradient, memory.scale)
        step = -memory.times_inverse(jnp.where(is_free, point.gradient, 0), is_free)
        return select(
            memory.total == 0, downhill(point), Heading(jnp.where(is_free, step, to_bound))
        )
