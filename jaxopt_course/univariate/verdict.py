"""When a bracket is narrow enough, and whether it has then closed on a minimum.

A bracket can also close on a plateau, on the edge of the cost's domain, or on a pole such as
that of log|x|. The review tells these apart from values alone.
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
from jaxopt_course.linalg.magnitudes import typical_magnitudes
from jaxopt_course.univariate.bracket import Bracket
from jaxopt_course.verdict.kink import FoundFromValues
from jaxopt_course.verdict.probes import probe
from jaxopt_course.verdict.runaway import falls_forever

# The test for a pole looks this many bracket widths away.
DISTANCES = (2, 8, 32, 128)
# Between those distances a logarithm rises equally, and |x|ᵖ by 16ᵖ more last than first.
POLE_RATIO = 0.6
PATIENCE = 100


class BracketWatch(NamedTuple):
    start_value: Array
    start_size: Array
    idle: Array  # Trials since the bracket last changed.
    varied: Array  # Whether any value has differed from the first.
    overflowed: Array  # Whether any was minus infinity.
    is_strict: Array  # Whether to go past `tol`, for a closer look at a pole or an edge.


@dataclass(frozen=True)
class Narrowing(FoundFromValues[Problem, BracketWatch]):
    def init(self, problem: Problem, x0: Array) -> BracketWatch:
        unknown, no = jnp.full((), jnp.inf, x0.dtype), jnp.bool(False)
        return BracketWatch(unknown, typical_magnitudes(x0)[0], jnp.int32(0), no, no, no)

    def begin(
        self, problem: Problem, watch: BracketWatch, trip: Trip[Bracket], tol: Tol
    ) -> tuple[BracketWatch, Array]:
        point = trip.point
        watch = watch._replace(
            start_value=jnp.where(watch.is_strict, watch.start_value, point.value)
        )
        return watch, first_that_holds(
            (~jnp.isfinite(point.value) | ~jnp.isfinite(point.x[0]), Reason.BAD_START),
            (point.optimality == 0, Reason.ROUNDING_FLOOR),
            otherwise=Reason.RUNNING,
        )

    def observe(
        self, problem: Problem, watch: BracketWatch, trip: Trip[Bracket], tol: Tol
    ) -> tuple[BracketWatch, Array]:
        _, trial, point, following, accepted, (low, best, high) = trip
        size = jnp.maximum(jnp.abs(best.x), problem.eps * watch.start_size)
        closed = [jnp.abs(end.x - best.x) <= NEGLIGIBLE * problem.eps * size for end in (low, high)]
        if tol is None:
            level = [end.value - best.value <= point.noise for end in (low, high)]
            done = (closed[0] | level[0]) & (closed[1] | level[1])
        else:
            done = (closed[0] & closed[1]) | ((point.optimality <= tol) & ~watch.is_strict)
        # A bound that is still an end has its turn first, since it may be the answer.
        is_untried = [jnp.isnan(end.value) & (following[0] == end.x) for end in (low, high)]
        watch = watch._replace(
            idle=jnp.where(accepted, 0, watch.idle + 1),
            varied=watch.varied | (jnp.abs(trial.value - watch.start_value) > point.noise),
            overflowed=watch.overflowed | (trial.value == -jnp.inf),
        )
        return watch, first_that_holds(
            (falls_forever(point, watch.start_size, watch.start_value), Reason.FALLS_FOREVER),
            (jnp.isinf(following[0]) | (watch.idle > PATIENCE), Reason.NO_PROGRESS),
            (done & ~is_untried[0] & ~is_untried[1], Reason.UNDER_REVIEW),
            otherwise=Reason.RUNNING,
        )

    def review(
        self, problem: Problem, watch: BracketWatch, point: Point, tol: Tol
    ) -> Verdict[BracketWatch]:
        is_pole, is_edge = _look_around(problem, point, watch.start_size)
        reason = first_that_holds(
            (watch.overflowed, Reason.FALLS_FOREVER),
            ((is_pole | is_edge) & (tol is not None) & ~watch.is_strict, Reason.RUNNING),
            (is_pole, Reason.POLE),
            (is_edge, Reason.EDGE_OF_DOMAIN),
            (~watch.varied, Reason.PLATEAU),
            (tol is not None and point.optimality > tol, Reason.TOLERANCE_TOO_TIGHT),
            otherwise=Reason.ROUNDING_FLOOR if tol is None else Reason.TOLERANCE_MET,
        )
        evaluations = jnp.int32(2 * len(DISTANCES) + 2)
        return Verdict(point, reason, evaluations, watch._replace(is_strict=jnp.bool(True)))


def _look_around(problem: Problem, point: Point, start_size: Array) -> tuple[Array, Array]:
    """Whether, on either side, the cost rises as much close by as further out, like a pole, and
    whether it is not finite close by."""
    far = jnp.maximum(jnp.abs(point.x), start_size) / 8
    distances = jnp.append(point.optimality * jnp.array(DISTANCES, far.dtype), far)
    moves = jnp.concatenate([distances, -distances])[:, None]
    values = probe(problem.value, problem.project, point.x, moves)[1].reshape(2, -1)
    rises = jnp.diff(values[:, :-1], axis=1)
    # The rise to a far point shows what would be mere rounding.
    rounding = point.noise + HALF_DIGITS(problem.eps) * jnp.nan_to_num(
        jnp.abs(values[:, -1] - point.value)
    )
    is_steep = rises[:, 0] > jnp.maximum(POLE_RATIO * rises[:, -1], rounding)
    return jnp.any(is_steep & jnp.all(rises > 0, axis=1)), ~jnp.all(jnp.isfinite(values[:, 0]))
