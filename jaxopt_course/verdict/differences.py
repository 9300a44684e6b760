"""Second derivatives at a solution, where JAX has none or cannot be trusted with them.

Its second derivatives of eigenvalues are wrong where two of them are equal, as they often are at a
solution, and some special functions have only a first derivative. Differences then stand in.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.method import P
from jaxopt_course.core.modes import ONCE_DIFFERENTIABLE
from jaxopt_course.core.point import largest_magnitude
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.tolerances import NEARBY, STABLE, WORKING
from jaxopt_course.core.trees import select
from jaxopt_course.verdict.probes import probe

SPECTRAL = frozenset({"eigh", "svd"})
# Each trial spacing is this many times shorter than the last.
SHRINKAGE, MOST_TRIALS = 4, 30


class _Trial(NamedTuple):
    number: Array
    spacing: Array
    curvature: Array  # By the last spacing.
    best: Array
    error: Array  # The relative change in the curvature from the best spacing to the next.
    has_worsened: Array


def with_sound_curvature(problem: P, z: Array) -> P:
    """The problem, with a `spacing` if it needs one at z, which is x and any multipliers."""
    if not (problem.is_small and problem.program.primitives & (SPECTRAL | ONCE_DIFFERENTIABLE)):
        return problem
    x, multipliers = jnp.split(lax.stop_gradient(z), [problem.size])
    cost = problem.frozen().lagrangian(multipliers)
    spacing = lax.map(lambda k: best_spacing(cost, x, k), jnp.arange(problem.size))
    return replace(problem, spacing=spacing)


def best_spacing(problem: Problem, x: Array, index: Array) -> Array:
    """Shorten it until rounding makes the curvature less steady and not more (after Ridders)."""
    axis = (jnp.arange(x.size) == index).astype(x.dtype)

    def shorten(now: _Trial) -> _Trial:
        moves = now.spacing * jnp.stack([axis, -axis])
        ends, slopes = probe(problem.gradient, problem.project, x, moves)
        curvature = (slopes[0, index] - slopes[1, index]) / (ends[0, index] - ends[1, index])
        error = jnp.abs(now.curvature / curvature - 1)
        best = select(error < now.error, (now.spacing, error), (now.best, now.error))
        has_worsened = (now.error < STABLE**2) & ~(error < now.error)
        return _Trial(now.number + 1, now.spacing / SHRINKAGE, curvature, *best, has_worsened)

    def goes_on(now: _Trial) -> Array:
        is_rough = now.error > WORKING(problem.eps)
        return is_rough & ~now.has_worsened & (now.number < MOST_TRIALS)

    first = SHRINKAGE**2 * NEARBY(problem.eps) * jnp.maximum(largest_magnitude(x), 1)
    unknown = jnp.full_like(first, jnp.inf)
    start = _Trial(jnp.int32(0), first, unknown, first / SHRINKAGE**2, unknown, jnp.bool(False))
    return lax.while_loop(goes_on, shorten, start).best
