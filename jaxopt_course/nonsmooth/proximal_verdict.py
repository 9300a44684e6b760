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
from jaxopt_course.core.tolerances import (
    ABOVE_ROUNDING,
    HALF_DIGITS,
    LARGEST_NEGLIGIBLE,
    LOOSE,
    NEARBY,
    NEGLIGIBLE,
    ROUNDINGS,
    SETTLED,
    STABLE,
    TIGHT,
)
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.magnitudes import working_size
from jaxopt_course.linalg.products import dot, finite_part, norm, positive_or
from jaxopt_course.nonsmooth.composite import Composite
from jaxopt_course.nonsmooth.conditions import Linearized, ProximalFixedPoint
from jaxopt_course.nonsmooth.proximal_gradient import PlainStep
from jaxopt_course.verdict.height import height_over
from jaxopt_course.verdict.polish import Polished, Polisher, Trial
from jaxopt_course.verdict.probes import probe
from jaxopt_course.verdict.runaway import falls_forever, first_value

# The relative size of step at which the method first hands over, and its factor each time after.
FIRST_TARGET, TIGHTER = 1e-5, 1e-2
# It also hands over after so many trips, which helps where the curvatures differ widely.
LONGEST_RUN = 500
# The solve has stalled after so many rounds in a row that do not lower the cost.
MOST_IDLE_ROUNDS = 4
# The method chooses its steps where it starts, and they are the units of the verdict. If the end
# calls for steps that differ by this factor, it starts again.
OUTGROWN = 16
# After a Newton step this short the next is not worked out. Float32 has the same limit, since a
# step from conjugate gradients can miss a direction of low curvature.
FINAL_STEP = 1.5e-8
PRODUCTS_FOR_PROBE = 20
# A Newton step that raises the cost is tried again at this share of its length.
SHORTER = 1 / 4
# The probes go this far, as shares of the size of x, and also as far as is `NEARBY`.
FAR, NEAR = 1e-1, 1e-3


class ProximalWatch(NamedTuple):
    start_size: Array
    start_value: Array
    extent: Array  # The largest magnitude that each component of x has had.
    steps: Array  # The method's.
    target: Array
    trips: Array  # Since the method last started.
    reviewed: Array  # The cost at the last review.
    idle: Array  # Rounds in a row that did not lower it.
    softness: Array  # As in `Notes`, over all the reviews.


@dataclass(frozen=True)
class ProximalResidual(Criterion[Composite, ProximalWatch]):
    """`tol` bounds R/t, which is the gradient wherever the term does not act."""

    conditions = ProximalFixedPoint()

    def init(self, problem: Composite, x0: Array) -> ProximalWatch:
        unknown, size, zero = jnp.full((), jnp.inf, x0.dtype), jnp.abs(x0), jnp.int32(0)
        target = jnp.full_like(unknown, max(FIRST_TARGET, HALF_DIGITS(problem.eps)))
        steps, softness = jnp.ones_like(x0), jnp.zeros_like(unknown)
        return ProximalWatch(
            jnp.max(size), unknown, size, steps, target, zero, unknown, zero, softness
        )

    def observe(
        self, problem: Composite, watch: ProximalWatch, trip: Trip[PlainStep], tol: Tol
    ) -> tuple[ProximalWatch, Array]:
        point, (units, residual) = trip.point, trip.readings
        watch = watch._replace(
            start_value=first_value(watch.start_value, point),
            extent=jnp.maximum(watch.extent, jnp.abs(point.x)),
            steps=units,
            trips=watch.trips + 1,
        )
        unit = lax.rsqrt(units)
        is_short = norm(unit * residual) <= watch.target * norm(unit * watch.extent)
        stops = is_short | (watch.trips >= LONGEST_RUN)
        stops |= tol is not None and point.optimality <= tol
        return watch, first_that_holds(
            (falls_forever(point, watch.start_size, watch.start_value), Reason.FALLS_FOREVER),
            (stops, Reason.UNDER_REVIEW),
            otherwise=Reason.RUNNING,
        )

    def review(
        self, problem: Composite, watch: ProximalWatch, point: Point, tol: Tol
    ) -> Verdict[ProximalWatch]:
        polished = NewtonOnResidual(problem, watch, point, tol).run()
        point, length = polished.best.point, polished.best.length
        lower, falls, in_valley, probes = _survey(problem, watch, point, polished.notes.weakest)
        is_settled = polished.is_settled & (length <= min(LOOSE(problem.eps), LARGEST_NEGLIGIBLE))
        is_settled &= ~in_valley
        idle = jnp.where(point.value + point.noise < watch.reviewed, 0, watch.idle + 1)
        growth = problem.natural_steps(point.x) / watch.steps
        fits = ~jnp.any(jnp.maximum(growth, 1 / growth) > OUTGROWN)
        reason = first_that_holds(
            (falls, Reason.RUNNING),
            (fits & (tol is not None and point.optimality <= tol), Reason.TOLERANCE_MET),
            (
                fits & is_settled,
                Reason.ROUNDING_FLOOR if tol is None else Reason.TOLERANCE_TOO_TIGHT,
            ),
            (idle < MOST_IDLE_ROUNDS, Reason.RUNNING),
            otherwise=Reason.NO_PROGRESS,
        )
        target = jnp.maximum(TIGHTER * watch.target, problem.eps)
        watch = watch._replace(target=target, trips=jnp.int32(0), reviewed=point.value, idle=idle)
        watch = watch._replace(softness=polished.notes.softness)
        point = point._replace(x=jnp.where(falls, lower, point.x))
        return Verdict(point, reason, polished.evaluations + probes, watch)


class ProximalIterate(NamedTuple):
    point: Point
    length: Array  # Of Newton's step from it, relative to x.
    target: Array  # The u that the whole step leads to.
    is_final_step: Array  # Whether that step will leave next to nothing.
    softness: Array  # The step over the slope, which is the inverse of the curvature along it.


class Notes(NamedTuple):
    weakest: Array  # Any direction of negative curvature.
    softness: Array  # The largest, of the steps that led to a lower cost.


def _noise(problem: Composite, point: Point) -> Array:
    """The gradient of f is not small at a solution, so the rounding of x shows in the cost."""
    return point.noise + problem.eps * dot(jnp.abs(point.gradient), jnp.abs(point.x)) / ROUNDINGS


def _height(watch: ProximalWatch, point: Point, model: Linearized) -> Array:
    """The scale of the cost. An offset in x inflates one measure, and a steep start the other."""
    nearby = height_over(jnp.abs(point.x), point.gradient, model.hessian)
    return jnp.minimum(nearby, jnp.abs(watch.start_value - point.value))


class NewtonOnResidual(Polisher[ProximalIterate, Notes]):
    """The error is the length of the step.

    Conjugate gradients cannot show that a factor is definite, so probes take the check's place.
    """

    most_evaluations = 16

    def __init__(self, problem: Composite, watch: ProximalWatch, point: Point, tol: Tol) -> None:
        self.problem, self.watch, self.point, self.tol = problem, watch, point, tol

    def first(self) -> Polished[ProximalIterate, Notes]:
        point, zero = self.point, jnp.zeros_like(self.point.value)
        blank = ProximalIterate(point, zero + jnp.inf, point.x, jnp.bool(False), zero)
        return Polished.at(blank, Notes(jnp.zeros_like(point.x), self.watch.softness), True, False)

    def next_trial(self, now: Polished[ProximalIterate, Notes]) -> Trial[ProximalIterate, Notes]:
        problem, steps, best, old = self.problem, self.watch.steps, now.best, now.best.point
        # The step is made in u, and mapped, so that the point is feasible and keeps its zeros.
        is_first, u = now.evaluations == 0, old.x - steps * old.gradient
        share = SHORTER ** now.misses.astype(u.dtype)
        x = problem.prox(best.target + (1 - share) * (u - best.target), steps)
        x = jnp.where(is_first, old.x, x)
        new, weakest = self._examine(x, best.is_final_step & (now.misses == 0), now.notes)

        point, noise = new.point, _noise(problem, old)
        is_better = point.is_finite & (is_first | (point.value < old.value - noise))
        is_level = point.is_finite & (point.value <= old.value + SETTLED * noise)
        is_last = (new.length == 0) | (self.tol is not None and point.optimality <= self.tol)
        notes = Notes(weakest, jnp.maximum(now.notes.softness, is_better * best.softness))
        return Trial(new, notes, new.length, best.length, is_better, is_level, is_last & is_level)

    def _examine(self, x: Array, is_exact: Array, notes: Notes) -> tuple[ProximalIterate, Array]:
        problem, watch, steps, eps = self.problem, self.watch, self.watch.steps, self.problem.eps
        model = Linearized(problem, x, steps)
        point = problem.evaluate(x)._replace(optimality=largest_magnitude(model.residual / steps))
        scale = model.scale
        size = positive_or(
            norm(scale * x) + TIGHT(eps) * norm(scale * working_size(x, watch.extent)), 1
        )
        span = jnp.minimum(size, jnp.sqrt(2 * _height(watch, point, model)))
        force = norm(jnp.where(model.is_held, 0, point.gradient) / scale)
        slope = norm(model.residual / steps / scale)
        is_exact |= slope <= NEGLIGIBLE * eps * (span + force)
        # On the floor of a narrow valley, a slope as small as that can still call for a long step.
        is_exact &= notes.softness * slope <= NEARBY(eps) * (size + force)
        found = model.iterate(jnp.where(is_exact, 0, -model.residual), min(NEARBY(eps), 1e-3))
        length = jnp.where(found.converged, norm(scale * found.x) / size, jnp.inf)
        change = finite_part(model.hessian(found.x))
        target = problem.project(x + found.x) - steps * (point.gradient + change)
        step = length * size
        iterate = ProximalIterate(
            point, length, target, step <= FINAL_STEP * span, finite_part(step / slope)
        )
        return iterate, jnp.where(found.indefinite, found.direction * model.unit, notes.weakest)


class Surroundings(NamedTuple):
    lowest: Array  # The probe with the least cost.
    falls: Array  # Whether that is lower than any rounding could explain.
    in_valley: Array  # Whether a probe is lower by less, but by just what the slope predicts.
    evaluations: int


def _survey(problem: Composite, watch: ProximalWatch, point: Point, weakest: Array) -> Surroundings:
    """Probe along a direction of low curvature."""
    steps, model = watch.steps, Linearized(problem, point.x, watch.steps)
    size = working_size(point.x, watch.extent)
    found = model.free_curvature(generic_vector(steps), NEARBY(problem.eps), PRODUCTS_FOR_PROBE)
    direction = model.unit * jnp.where(found.indefinite, found.direction, found.x)
    direction = jnp.where(jnp.any(weakest != 0), weakest, direction)
    direction /= positive_or(largest_magnitude(direction / size), 1)

    shares = [sign * share for share in (FAR, NEAR, NEARBY(problem.eps)) for sign in (1, -1)]
    moves = jnp.array(shares, steps.dtype)[:, None] * direction[None, :]
    if problem.kinks:  # The gradient at a kink may hold x against a side from which the cost falls.
        away = -NEAR * size * jnp.abs(generic_vector(steps))
        moves = jnp.vstack([moves, *(steps * point.gradient + sign * away for sign in (1, -1))])
    points, (smooth, penalties) = probe(
        lambda x: (problem.value(x), problem.penalty(x)),
        lambda u: problem.prox(u, steps),
        point.x - steps * point.gradient,
        moves,
    )
    values = jnp.where(jnp.isfinite(smooth + penalties), smooth + penalties, jnp.inf)
    drops, noise = point.value - values, _noise(problem, point)
    falls = jnp.max(drops) > SETTLED * noise + TIGHT(problem.eps) * _height(watch, point, model)

    # That margin allows for a cost whose terms cancel, and so hides a narrow valley. Unlike
    # rounding, a real slope predicts the difference between opposite probes.
    ahead, behind = drops[0::2], drops[1::2]
    predicted = dot(points[1::2] - points[0::2], point.gradient) + penalties[1::2] - penalties[0::2]
    leeway, drop = STABLE * jnp.abs(predicted), jnp.maximum(ahead, behind)
    # At a cost of zero, the rounding of x acts through the curvature alone.
    bend = (ABOVE_ROUNDING * problem.eps * norm(model.scale * point.x)) ** 2
    is_clear = drop > jnp.maximum(ABOVE_ROUNDING * noise + bend, leeway)
    in_valley = jnp.any(is_clear & (jnp.abs(ahead - behind - predicted) < leeway))
    return Surroundings(points[jnp.argmax(drops)], falls, in_valley, len(moves))
