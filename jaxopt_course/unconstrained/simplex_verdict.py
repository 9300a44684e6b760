"""When a simplex search stops, and whether it has then succeeded, with no use of derivatives.

A simplex has collapsed once its vertices, or their values, agree to within rounding, or once it
is smaller than `tol`. That alone proves nothing, so the review orders a restart. The search has
converged when a restart collapses without having got anywhere.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.method import Tol, Trip, Verdict
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.status import Reason, first_that_holds
from jaxopt_course.core.tolerances import HALF_DIGITS, NEGLIGIBLE
from jaxopt_course.linalg.magnitudes import relative_size, typical_magnitudes
from jaxopt_course.unconstrained.nelder_mead import SimplexSize
from jaxopt_course.verdict.kink import FoundFromValues
from jaxopt_course.verdict.runaway import falls_forever

# Two collapses this many roundings apart are in the same place.
SAME_PLACE = 64
# Trials without a better point, per vertex squared, after which the simplex counts as collapsed.
# It takes some 50·n shrinks of n trials each to get from full size to rounding.
PATIENCE = 500
# A value that was not finite within this many trials per vertex lies right beside the point.
RECENT = 8


class SimplexWatch(NamedTuple):
    start_value: Array
    start_size: Array
    extent: Array  # The largest magnitude that each component of x has had.
    floor: Array  # What a component near zero is measured against. It falls at each restart.
    origin: Array  # Where the current simplex began.
    origin_value: Array
    collapses: Array
    fruitless: Array  # Trials since the best point improved.
    since_obstacle: Array  # Trials since one that was not finite.
    obstacle: Array  # That trial's value.
    varied: Array  # Whether any value has differed from the first.


@dataclass(frozen=True)
class Collapse(FoundFromValues[Problem, SimplexWatch]):
    def init(self, problem: Problem, x0: Array) -> SimplexWatch:
        unknown, zero = jnp.full((), jnp.inf, x0.dtype), jnp.int32(0)
        extent = typical_magnitudes(x0)
        return SimplexWatch(
            start_value=unknown,
            start_size=jnp.max(jnp.abs(x0)),
            extent=extent,
            floor=extent,
            origin=x0,
            origin_value=unknown,
            collapses=zero,
            fruitless=zero,
            since_obstacle=zero,
            obstacle=jnp.zeros_like(unknown),
            varied=jnp.bool(False),
        )

    def begin(
        self, problem: Problem, watch: SimplexWatch, trip: Trip[SimplexSize], tol: Tol
    ) -> tuple[SimplexWatch, Array]:
        point, is_first = trip.point, watch.collapses == 0
        watch = watch._replace(
            start_value=jnp.where(is_first, point.value, watch.start_value),
            floor=jnp.where(is_first, watch.floor, watch.floor * HALF_DIGITS(problem.eps)),
            origin=point.x,
            origin_value=point.value,
            fruitless=jnp.int32(0),
        )
        return watch, first_that_holds(
            (point.is_bad_start, Reason.BAD_START), otherwise=Reason.RUNNING
        )

    def observe(
        self, problem: Problem, watch: SimplexWatch, trip: Trip[SimplexSize], tol: Tol
    ) -> tuple[SimplexWatch, Array]:
        _, trial, point, _, accepted, simplex = trip
        collapsed = relative_size(simplex.widths, point.x, watch.floor) <= NEGLIGIBLE * problem.eps
        collapsed |= watch.fruitless > min(PATIENCE * (problem.size + 1) ** 2, 2**30)
        if tol is None:
            # Vertices on both sides of a minimum can have equal values by chance.
            collapsed |= (
                (simplex.spread <= point.noise / 4)
                & (jnp.abs(trial.value - point.value) <= point.noise)
                & ~accepted
            )
        else:
            collapsed |= point.optimality <= tol
        watch = watch._replace(
            extent=jnp.maximum(watch.extent, jnp.abs(point.x)),
            collapses=watch.collapses + collapsed.astype(jnp.int32),
            fruitless=jnp.where(accepted, 0, watch.fruitless + 1),
            since_obstacle=jnp.where(trial.is_finite, watch.since_obstacle + 1, 0),
            obstacle=jnp.where(trial.is_finite, watch.obstacle, trial.value),
            varied=watch.varied | (trial.value != watch.start_value),
        )
        return watch, first_that_holds(
            (falls_forever(point, watch.start_size, watch.start_value), Reason.FALLS_FOREVER),
            (collapsed, Reason.UNDER_REVIEW),
            otherwise=Reason.RUNNING,
        )

    def review(
        self, problem: Problem, watch: SimplexWatch, point: Point, tol: Tol
    ) -> Verdict[SimplexWatch]:
        eps, travelled = problem.eps, point.x - watch.origin
        same = watch.origin_value - point.value <= point.noise
        same |= (
            relative_size(travelled, point.x, watch.floor / HALF_DIGITS(eps)) <= SAME_PLACE * eps
        )
        if tol is not None:
            same |= jnp.max(jnp.abs(travelled)) <= tol
        hemmed_in = watch.since_obstacle < RECENT * (problem.size + 1)
        reason = first_that_holds(
            ((watch.collapses < 2) | ~same, Reason.RUNNING),
            (~watch.varied & jnp.any(problem.box.lower < problem.box.upper), Reason.PLATEAU),
            (hemmed_in & (watch.obstacle == -jnp.inf), Reason.FALLS_FOREVER),
            (hemmed_in & (watch.obstacle != 0), Reason.EDGE_OF_DOMAIN),
            (tol is not None and point.optimality > tol, Reason.TOLERANCE_TOO_TIGHT),
            otherwise=Reason.ROUNDING_FLOOR if tol is None else Reason.TOLERANCE_MET,
        )
        return Verdict(point, reason, jnp.int32(0), watch)
