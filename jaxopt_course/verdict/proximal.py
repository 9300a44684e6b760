"""The verdict on a cost with a penalty or a projection.

The method stops when its steps are short. Short steps prove nothing, so Newton's method is applied
to R(x) = x − prox(x − t·∇f). Its steps supply the last digits, and the point is a solution if they
become negligible and no probe finds a lower one. Otherwise the method goes on, to shorter steps.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.method import Criterion, Tol, Trip, Verdict
from jaxopt_course.core.point import Point, largest_magnitude
from jaxopt_course.core.status import Reason, first_that_holds
from jaxopt_course.core.tolerances import HALF_DIGITS, LOOSE, NEARBY, SETTLED, TIGHT
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.magnitudes import typical_magnitudes
from jaxopt_course.linalg.products import finite_part, norm, positive_or
from jaxopt_course.nonsmooth.composite import Composite
from jaxopt_course.nonsmooth.conditions import Linearized, ProximalFixedPoint
from jaxopt_course.nonsmooth.proximal_gradient import Memory
from jaxopt_course.verdict.runaway import falls_forever, first_value

# The relative size of step at which the method first hands over, and its factor each time after.
FIRST_TARGET, TIGHTER = 1e-5, 1e-2
# It also hands over after so many trips, which helps where the curvatures differ widely.
LONGEST_RUN = 500
# The solve has stalled after so many rounds in a row that do not lower the cost.
PATIENCE = 4
MOST_NEWTON_STEPS, PRODUCTS_FOR_PROBE = 12, 20
# The probes go this far, as shares of the size of x.
PROBES = (1e-1, -1e-1, 1e-3, -1e-3)


class Watch(NamedTuple):
    start_size: Array
    start_value: Array
    extent: Array  # The largest magnitude that each component of x has had.
    steps: Array  # The method's.
    target: Array
    trips: Array  # Since the method last started.
    reviewed: Array  # The cost at the last review.
    idle: Array  # Rounds in a row that did not lower it.


@dataclass(frozen=True)
class ProximalResidual(Criterion[Composite, Watch]):
    """`tol` bounds R/t, which is the gradient wherever the term does not act."""

    conditions = ProximalFixedPoint()

    def init(self, problem: Composite, x0: Array) -> Watch:
        unknown, size, zero = jnp.full((), jnp.inf, x0.dtype), jnp.abs(x0), jnp.int32(0)
        target = jnp.full_like(unknown, max(FIRST_TARGET, HALF_DIGITS(problem.eps)))
        return Watch(jnp.max(size), unknown, size, jnp.ones_like(x0), target, zero, unknown, zero)

    def observe(
        self, problem: Composite, watch: Watch, trip: Trip[Memory], tol: Tol
    ) -> tuple[Watch, Array]:
        point, memory = trip.state.point, trip.state.memory
        watch = watch._replace(
            start_value=first_value(watch.start_value, point),
            extent=jnp.maximum(watch.extent, jnp.abs(point.x)),
            steps=memory.units,
            trips=watch.trips + 1,
        )
        unit = lax.rsqrt(memory.units)
        is_short = norm(unit * memory.residual) <= watch.target * norm(unit * watch.extent)
        stops = is_short | (watch.trips >= LONGEST_RUN)
        stops |= tol is not None and point.optimality <= tol
        return watch, first_that_holds(
            (falls_forever(point, watch.start_size, watch.start_value), Reason.FALLS_FOREVER),
            (stops, Reason.UNDER_REVIEW),
            otherwise=Reason.RUNNING,
        )

    def review(self, problem: Composite, watch: Watch, point: Point, tol: Tol) -> Verdict[Watch]:
        point, is_settled, weakest, evaluations = _polish(problem, watch, point, tol)
        lower, falls, probes = _probe(problem, watch, point, weakest)
        idle = jnp.where(point.value + point.noise < watch.reviewed, 0, watch.idle + 1)
        reason = first_that_holds(
            (falls, Reason.RUNNING),
            (tol is not None and point.optimality <= tol, Reason.TOLERANCE_MET),
            (is_settled, Reason.ROUNDING_FLOOR if tol is None else Reason.TOLERANCE_TOO_TIGHT),
            (idle < PATIENCE, Reason.RUNNING),
            otherwise=Reason.NO_PROGRESS,
        )
        target = jnp.maximum(TIGHTER * watch.target, problem.eps)
        watch = watch._replace(target=target, trips=jnp.int32(0), reviewed=point.value, idle=idle)
        point = point._replace(x=jnp.where(falls, lower, point.x))
        return Verdict(point, reason, evaluations + probes, watch)


class _Progress(NamedTuple):
    point: Point
    length: Array  # Of Newton's step from it, relative to x.
    trial: Array
    weakest: Array
    evaluations: Array
    goes_on: Array


def _polish(
    problem: Composite, watch: Watch, point: Point, tol: Tol
) -> tuple[Point, Array, Array, Array]:
    """The point, whether Newton's step from it is negligible, a weak direction, and the count."""
    eps, steps = problem.eps, watch.steps
    unit = lax.rsqrt(steps)

    def advance(now: _Progress) -> _Progress:
        trial, model = problem.evaluate(now.trial), Linearized(problem, now.trial, steps)
        trial = trial._replace(optimality=largest_magnitude(model.residual / steps))
        size = positive_or(norm(unit * trial.x) + TIGHT(eps) * norm(unit * watch.extent), 1)
        is_rounding = norm(unit * model.residual) <= 4 * eps * (
            size + norm(unit * steps * trial.gradient)
        )
        is_last = is_rounding | (now.length <= HALF_DIGITS(eps))  # That step left next to nothing.
        found = model.iterate(jnp.where(is_last, 0, -model.residual), min(NEARBY(eps), 1e-3))
        length = jnp.where(found.converged, norm(unit * found.x) / size, jnp.inf)

        # The step is made in u, and mapped, so that the point is feasible and keeps its zeros.
        moved = problem.project(trial.x + found.x)
        change = problem.hessian_operator(trial.x)(found.x)
        following = problem.prox(moved - steps * (trial.gradient + finite_part(change)), steps)
        is_lower = trial.value < now.point.value - now.point.noise
        is_level = trial.value <= now.point.value + SETTLED * now.point.noise
        helps = (now.evaluations == 0) | is_lower | (is_level & (length < now.length / 2))
        helps &= trial.is_finite
        goes_on = helps & (length > 0) & (now.evaluations < MOST_NEWTON_STEPS)
        goes_on &= tol is None or trial.optimality > tol
        kept = select(helps, (trial, length), now[:2])
        weakest = jnp.where(found.indefinite, found.direction / unit, now.weakest)
        return _Progress(*kept, following, weakest, now.evaluations + 1, goes_on)

    unknown = jnp.full_like(point.value, jnp.inf)
    start = _Progress(point, unknown, point.x, 0 * point.x, jnp.int32(0), jnp.bool(True))
    end = lax.while_loop(lambda now: now.goes_on, advance, start)
    return end.point, end.length <= min(LOOSE(eps), 1e-4), end.weakest, end.evaluations


def _probe(
    problem: Composite, watch: Watch, point: Point, weakest: Array
) -> tuple[Array, Array, int]:
    """The lowest point along a direction of low curvature, whether it is clearly lower, and the
    number of samples."""
    steps, model = watch.steps, Linearized(problem, point.x, watch.steps)
    found = model.free_curvature(generic_vector(steps), NEARBY(problem.eps), PRODUCTS_FOR_PROBE)
    direction = model.unit * jnp.where(found.indefinite, found.direction, found.x)
    direction = jnp.where(jnp.any(weakest != 0), weakest, direction)
    direction /= positive_or(largest_magnitude(direction / typical_magnitudes(watch.extent)), 1)

    moves = jnp.array(PROBES, steps.dtype)[:, None] * direction[None, :]
    if problem.kinks:  # The gradient at a kink may hold x against a side from which the cost falls.
        away = PROBES[-1] * typical_magnitudes(watch.extent) * jnp.abs(generic_vector(steps))
        moves = jnp.vstack([moves, *(steps * point.gradient + sign * away for sign in (1, -1))])

    def sample(move: Array) -> tuple[Array, Array]:
        x = problem.prox(point.x - steps * point.gradient + move, steps)
        value = problem.value(x) + problem.penalty(x)
        return x, jnp.where(jnp.isfinite(value), value, jnp.inf)

    points, values = lax.map(sample, moves)
    margin = SETTLED * point.noise + TIGHT(problem.eps) * (watch.start_value - point.value)
    return points[jnp.argmin(values)], jnp.min(values) < point.value - margin, len(moves)
