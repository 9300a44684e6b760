"""Searching a box for a counter-example to convexity.

On every segment, a convex cost lies below its chord, and a quasi-convex one below its higher
end. Random segments rarely line up with the one bad direction among many, so some run along the
axes, and some along the Hessian's least curvature, overall and within the level set.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.problem import ROUNDINGS, Problem
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.products import dot, finite_part, norm, positive_or
from jaxopt_course.tracing.flatten import PyTree

RANDOM_SEGMENTS = 8192
GUIDED_CENTRES = 128
# The half-lengths of the guided segments, and the least of the others, as shares of the box.
GUIDED_LENGTHS = (0.3, 0.05, 0.005)
SHORTEST = 1e-3
# Segments are evaluated in groups whose largest array has about this many entries.
GROUP_ENTRIES = 2**20


class Witness(NamedTuple):
    """Three points on a line, with the costs there. It is NaN if there is no counter-example."""

    a: PyTree
    middle: PyTree  # Halfway between `a` and `b`.
    b: PyTree
    values: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Convexity:
    """What `check_convexity` returns. It is a pytree.

    Attributes:
        convex: Whether no middle point lay above the mean of its two ends.
        quasiconvex: Whether none lay above both.
        convex_witness: The worst counter-example to convexity.
        quasiconvex_witness: The worst counter-example to quasi-convexity.
        segments: How many segments were tested. Those with a NaN on them are not.
    """

    convex: Array
    quasiconvex: Array
    convex_witness: Witness
    quasiconvex_witness: Witness
    segments: Array

    @property
    def message(self) -> str:
        if isinstance(self.convex, jax.core.Tracer) or jnp.ndim(self.convex):
            return f"convex: {self.convex}, quasiconvex: {self.quasiconvex}"
        if not self.segments:
            return "The cost was not finite on any segment, so nothing was tested."
        if not self.quasiconvex:
            return "Neither convex nor quasi-convex. The witnesses show it."
        passed = "convexity" if self.convex else "quasi-convexity"
        return ("" if self.convex else "Not convex: `convex_witness` shows it. ") + (
            f"No counter-example to {passed} on {int(self.segments):,} segments. That is "
            "evidence, not proof."
        )

    def __repr__(self) -> str:
        return self.message


def search(problem: Problem, key: Array) -> Convexity:
    lower, upper = problem.box
    random_key, guided_key = jax.random.split(key)
    group = max(GROUP_ENTRIES // (5 * problem.program.largest_array), 1)

    def place(unit: Array) -> Array:
        return problem.project(lower + unit * (upper - lower))

    def points(ends: Array) -> Array:
        a, b = place(ends[0]), place(ends[1])
        return jnp.stack([a, a / 2 + b / 2, b])

    def measure(ends: Array) -> Array:
        """The three costs, and two more within a few roundings of the middle."""
        line = points(ends)
        nudge = ROUNDINGS * problem.eps * generic_vector(lower) * line[1]
        beside = jax.vmap(problem.project)(jnp.stack([line[1] + nudge, line[1] - nudge]))
        return jax.vmap(problem.value)(jnp.concatenate([line, beside]))

    ends = _random_segments(random_key, lower)
    if problem.is_small and not problem.by_differences:
        centres = jax.random.uniform(guided_key, (GUIDED_CENTRES, lower.size), lower.dtype)
        guided = lax.map(lambda c: _guided_segments(problem, place(c), c), centres)
        ends = jnp.concatenate([ends, guided.reshape(-1, 2, lower.size)])
    values = lax.map(measure, ends, batch_size=min(group, len(ends)))

    first, middle, last = values[:, :3].T
    is_tested = jnp.isfinite(first) & jnp.isfinite(last) & ~jnp.isnan(middle)
    sizes = jnp.abs(finite_part(values))
    jitter = jnp.max(jnp.abs(finite_part(values[:, 3:] - middle[:, None])), axis=1)
    # Terms that cancel on one segment still carry the rounding of the cost's usual size.
    margin = 4 * (jitter + problem.noise(jnp.max(sizes, axis=1) + jnp.median(sizes)))

    def worst(ceiling: Array) -> tuple[Array, Witness]:
        excess = jnp.where(is_tested, middle - ceiling - margin, -jnp.inf)
        i = jnp.argmax(excess)
        found = jnp.where(excess[i] > 0, points(ends[i]), jnp.nan)
        costs = jnp.where(excess[i] > 0, values[i, :3], jnp.nan)
        a, between, b = map(problem.unflatten, found)
        return jnp.any(is_tested) & (excess[i] <= 0), Witness(a, between, b, costs)

    convex, quasiconvex = worst(first / 2 + last / 2), worst(jnp.maximum(first, last))
    return Convexity(convex[0], quasiconvex[0], convex[1], quasiconvex[1], jnp.sum(is_tested))


def _random_segments(key: Array, like: Array) -> Array:
    """Pairs of ends in the unit cube: half of full length, and a quarter along an axis."""
    count = max(min(RANDOM_SEGMENTS, 16 * GROUP_ENTRIES // like.size), 16)
    keys, index = jax.random.split(key, 3), jnp.arange(count)[:, None]
    # Clipping puts some of the ends on the faces and corners of the box.
    a, b = jnp.clip(
        jax.random.uniform(keys[0], (2, count, like.size), like.dtype, -0.02, 1.02), 0, 1
    )
    length = SHORTEST ** jax.random.uniform(keys[1], (count, 1), like.dtype)
    axis = jax.random.randint(keys[2], (count, 1), 0, like.size)
    moves = (index % 8 > 1) | (axis == jnp.arange(like.size)[None, :])
    return jnp.stack([a, a + jnp.where(index % 2 == 0, 1, length) * moves * (b - a)], axis=1)


def _guided_segments(problem: Problem, x: Array, centre: Array) -> Array:
    widths = problem.box.upper - problem.box.lower
    hessian = finite_part(problem.hessian(x)) * jnp.outer(widths, widths)
    normal = finite_part(problem.gradient(x)) * widths
    normal /= positive_or(norm(normal), 1)
    flatten = jnp.eye(x.size, dtype=x.dtype) - jnp.outer(normal, normal)
    within_level = jax.vmap(dot, (None, 0))(flatten, jax.vmap(dot, (None, 0))(hessian, flatten))
    directions = jnp.linalg.eigh(jnp.stack([hessian, within_level]))[1][:, :, 0]
    room = jnp.min(jnp.minimum(centre, 1 - centre)[None, :] / jnp.abs(directions), axis=1)
    lengths = jnp.minimum(room[:, None], jnp.array(GUIDED_LENGTHS, x.dtype)[None, :])
    steps = (lengths[:, :, None] * directions[:, None, :]).reshape(-1, x.size)
    return jnp.stack([centre[None, :] - steps, centre[None, :] + steps], axis=1)
