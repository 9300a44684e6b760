"""The profile of a cost: its least value with one unknown held, and the others free."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.bounds import Box
from jaxopt_course.core.loop import Limits, Run
from jaxopt_course.core.problem import Problem
from jaxopt_course.engine.plan import Plan


@dataclass(frozen=True)
class Profile:
    """It solves with the method and the verdict of the best fit."""

    plan: Plan
    problem: Problem
    limits: Limits
    index: Array  # Of the real unknown that is held.

    @property
    def is_held(self) -> Array:
        return jnp.arange(self.problem.size) == self.index

    def held_at(self, value: Array) -> Problem:
        sides = (jnp.where(self.is_held, value, side) for side in self.problem.box)
        return self.problem.within(Box(*sides))

    def reach(self, x: Array, rise: Array) -> Array:
        """How far this unknown alone moves from x before a quadratic model has risen so much."""
        gradient, product = self.problem.second_order.linearize(self.problem.gradient, x)
        slope, curvature = (
            jnp.abs(v[self.index]) for v in (gradient, product(self.is_held.astype(x.dtype)))
        )
        return 2 * rise / (slope + jnp.hypot(slope, jnp.sqrt(2 * rise) * jnp.sqrt(curvature)))

    def solve(self, value: Array, near: Array, trend: Array) -> Run:
        """From a solution `near`, or from that moved along the `trend` if the cost is lower there.

        The trend is the change in x for a unit change in the held unknown.
        """
        held = self.held_at(value)
        moved = near + (value - near[self.index]) * trend
        starts = jnp.stack([held.project(moved), held.project(near)])
        costs = lax.map(held.value, starts)
        start = jnp.where(jnp.isfinite(costs[0]) & ~(costs[1] < costs[0]), starts[0], starts[1])
        return self.plan.quiet_loop(held, self.limits).solve(start)


def trend_of(covariance: Array, index: Array) -> Array:
    """How the best x follows one unknown, where the cost is quadratic."""
    ratios = covariance[index] / covariance[index, index]
    return jnp.where(jnp.isfinite(ratios), ratios, 0)
