"""An earlier solution of a like problem, in place of the start."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.problem import Problem
from jaxopt_course.tracing.flatten import real_parts


class WarmStart(NamedTuple):
    """Each part is a list of leaves, which are joined only in the compiled solve."""

    start: list[Array]  # The user's x0.
    x: list[Array]
    multipliers: list[Array]  # In the order of the problem's rows. It is empty without constraints.

    def point(self, problem: Problem) -> tuple[Array, Array]:
        """Its x and multipliers. If the problem is not defined there, x0 and zeros."""
        x = problem.project(problem.flatten(self.x))
        rows = [part.astype(x.dtype) for part in real_parts(self.multipliers)]
        dual = jnp.concatenate([x[:0], *rows])
        is_usable = jnp.all(jnp.isfinite(x)) & jnp.all(jnp.isfinite(problem.output(x)))
        return (
            jnp.where(is_usable, x, problem.flatten(self.start)),
            jnp.where(is_usable & jnp.isfinite(dual), dual, 0),
        )


Origin = Array | WarmStart  # What the loop starts from.
StartLeaves = list[Array] | WarmStart  # The same, as a call hands it over.


def origin_of(problem: Problem, start: StartLeaves) -> Origin:
    return start if isinstance(start, WarmStart) else problem.flatten(start)
