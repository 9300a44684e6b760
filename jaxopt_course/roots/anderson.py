"""Anderson acceleration: the mix of recent iterates whose residual f = T(x) − x should be least.

Each step changes f by Δf and T(x) by ΔT. Gram-Schmidt makes Δf a unit vector q, orthogonal to the
last few, and the same operations make ΔT into u. The least-squares problem is then solved by

    x₊ = T(x) − Σ (qᵢᵀf)·uᵢ.

A pair that is dropped lives on in the later ones. So for a linear map with a symmetric Jacobian,
a short memory does as well as a full one, which is GMRES.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.method import Start, State
from jaxopt_course.core.point import Point
from jaxopt_course.core.status import Reason
from jaxopt_course.core.trees import select, with_row
from jaxopt_course.linalg.products import combine, dot, finite_part, norm
from jaxopt_course.roots.mapping import FixedPointMethod, Map

PAIRS = 10
# The pairs are forgotten once Gram-Schmidt would magnify their errors by this factor.
MOST_MAGNIFICATION = 1e3
# An extrapolation may multiply the residual by this much, as it must to follow a curved valley.
MOST_GROWTH = 10
# One that fails is cut to this share, so many times, before a plain step is taken.
RETREAT, RETREATS = 0.25, 2


class Pairs(NamedTuple):
    q: Array
    u: Array
    magnification: Array  # Zero for a row that is not in use.
    oldest: Array


class Memory(NamedTuple):
    pairs: Pairs
    tries: Array  # How many more trials may fail. Zero if the trial is a plain step.
    seeks_attractor: Array


@dataclass(frozen=True)
class Anderson(FixedPointMethod[Memory]):
    def first_state(self, problem: Map, start: Start) -> State[Memory]:
        blank = start.point
        x, zero = blank.x, jnp.int32(0)
        rows = jnp.zeros((min(PAIRS, x.size + 1), x.size), x.dtype)
        pairs = Pairs(rows, rows, rows[:, 0], zero)
        return State(blank, x, False, Memory(pairs, zero, start.cause != Reason.RUNNING_UNDAMPED))

    def step(self, problem: Map, state: State[Memory], trial: Point) -> State[Memory]:
        old, (pairs, tries, seeks_attractor) = state.point, state.memory
        is_tolerable = (tries == 0) | (trial.value <= MOST_GROWTH * old.value)
        accepted = old.is_blank | (trial.is_finite & is_tolerable)
        point = select(accepted, trial, old)
        f, image = point.gradient, point.output

        pairs = _extended(pairs, f - old.gradient, image - old.output, accepted & ~old.is_blank)
        correction = -combine(_overlaps(pairs, f), pairs.u)
        # A step against the map's own leads to a point that repels, such as a saddle of EM.
        opposes = dot(f + correction, f / point.value) < 0
        extrapolates = jnp.any(pairs.magnification > 0) & ~(seeks_attractor & opposes)
        pairs = pairs._replace(magnification=jnp.where(extrapolates, pairs.magnification, 0))

        tries = jnp.where(
            accepted, extrapolates * jnp.int32(RETREATS + 1), jnp.maximum(tries - 1, 0)
        )
        correction = jnp.where(accepted, correction, RETREAT * (trial.x - image))
        ahead = jnp.where(tries > 0, image + correction, image)
        return State(point, ahead, accepted, Memory(pairs, tries, seeks_attractor))

    def work_per_trip(self, problem: Map) -> int:
        return super().work_per_trip(problem) + 5 * min(PAIRS, problem.size) * problem.size


def _overlaps(pairs: Pairs, v: Array) -> Array:
    return jnp.where(pairs.magnification > 0, dot(pairs.q, v), 0)


def _extended(pairs: Pairs, df: Array, dt: Array, is_valid: Array) -> Pairs:
    """The pairs with a new one in place of the oldest. One that is not valid clears them all."""
    overlaps, length = _overlaps(pairs, df), norm(df)
    q, u = df - combine(overlaps, pairs.q), dt - combine(overlaps, pairs.u)
    rest = norm(q)
    magnification = (length + dot(jnp.abs(overlaps), pairs.magnification)) / rest
    joins = is_valid & (magnification < MOST_MAGNIFICATION)
    alone = df / length, dt / length, (is_valid & (length > 0)).astype(df.dtype)
    q, u, magnification = select(joins, (q / rest, u / rest, magnification), alone)
    return Pairs(
        with_row(pairs.q, pairs.oldest, finite_part(q)),
        with_row(pairs.u, pairs.oldest, finite_part(u)),
        with_row(jnp.where(joins, pairs.magnification, 0), pairs.oldest, magnification),
        (pairs.oldest + 1) % len(pairs.q),
    )
