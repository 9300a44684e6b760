"""The verdict on a cost that may have a kink, where no gradient is small.

At such a minimum, a weighted mean of the gradients nearby is zero (Clarke; Goldstein). So the
shortest mean of those known gives a direction, and the cost is sampled a short way along it. Either
it falls, and the solve goes on, or the gradient there shortens the mean.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.method import Tol, Verdict
from jaxopt_course.core.point import Point, largest_magnitude
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.rarely import rarely
from jaxopt_course.core.status import Reason, Status, first_that_holds, status_of
from jaxopt_course.core.tolerances import HALF_DIGITS, ITERATED, NEARBY, WORKING
from jaxopt_course.core.trees import select, with_row
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.hull import Hull
from jaxopt_course.linalg.magnitudes import working_size
from jaxopt_course.linalg.products import combine, dot, norm, positive_or
from jaxopt_course.verdict.minimum.certificate import Polished
from jaxopt_course.verdict.minimum.curvature import LocalModel
from jaxopt_course.verdict.minimum.stop import Stationarity
from jaxopt_course.verdict.minimum.watch import Watch

# The samples start and end at these distances, in units of HALF_DIGITS times the size of x.
NEAREST, FARTHEST = 1 / 2, 64
# This much further away, a smooth gradient has changed in proportion, and one past a kink has not.
FURTHER = 64
SAMPLES_PER_UNKNOWN = 20
# A mean that is this small beside its terms no longer gives a direction to sample in.
CANCELLED = 2e-8
# A method that is not meant for kinks would go on by tiny steps for ever.
MOST_RESCUES = 20


class Bundle(NamedTuple):
    hull: Hull
    misses: Array  # How far the tangent plane of each gradient is from the cost at the point.
    steepest: Array  # The longest gradient so far. The hull is in units of the first.
    lowest: Array  # The lowest sample.
    gain: Array  # How far that is below the point.
    samples: Array


@dataclass(frozen=True)
class StationarityWithKinks(Stationarity[Problem]):
    last_step = ITERATED

    def certify(self, problem: Problem, watch: Watch, point: Point, tol: Tol) -> Verdict[Watch]:
        return _unless_falls_inward(problem, super().certify(problem, watch, point, tol))

    def review(self, problem: Problem, watch: Watch, point: Point, tol: Tol) -> Verdict[Watch]:
        return _unless_falls_inward(problem, super().review(problem, watch, point, tol))

    def rescue(
        self,
        problem: Problem,
        watch: Watch,
        point: Point,
        model: LocalModel,
        polished: Polished,
        tol: Tol,
    ) -> Verdict[Watch]:
        smooth = super().rescue(problem, watch, point, model, polished, tol)
        is_spent = (smooth.reason < 0) & (watch.rescues >= MOST_RESCUES)
        stalled = smooth._replace(point=point, reason=jnp.int32(Reason.NO_PROGRESS))
        smooth = select(is_spent, stalled, smooth)
        is_open = (smooth.reason >= 0) & (status_of(smooth.reason) != Status.UNBOUNDED)
        return rarely(
            is_open, lambda: _at_kink(problem, smooth, model.weakest().direction, tol), smooth
        )


def _unless_falls_inward(problem: Problem, verdict: Verdict) -> Verdict[Watch]:
    """At a kink on a bound, the gradient may be that of the side outside the box, or a mean.

    So the unknowns that the gradient just inside would move off their bounds are moved.
    """
    if not problem.bounded:
        return verdict
    point, box = verdict.point, problem.box
    margin = FARTHEST * HALF_DIGITS(problem.eps) * working_size(point.x, verdict.watch.extent)
    is_on_bound = (point.x == box.lower) | (point.x == box.upper)
    step = jnp.where(is_on_bound, box.inside(point.x, margin) - point.x, 0)
    x = point.x + jnp.where(problem.gradient(point.x + step) * step < 0, step, 0)
    falls = jnp.any(x != point.x) & (problem.value(x) < point.value - 4 * point.noise)
    falls &= status_of(verdict.reason) == Status.CONVERGED
    moved = verdict._replace(point=point._replace(x=x), reason=jnp.int32(Reason.RUNNING))
    return select(falls, moved, verdict)._replace(evaluations=verdict.evaluations + 2)


def _at_kink(problem: Problem, smooth: Verdict, weakest: Array, tol: Tol) -> Verdict[Watch]:
    """It overrules the verdict for a smooth cost only if there is a kink here, or a way down."""
    point, eps = smooth.point, problem.eps
    size, radius = working_size(point.x, smooth.watch.extent), NEAREST * HALF_DIGITS(eps)
    unit = positive_or(norm(size * point.gradient), 1)
    budget = SAMPLES_PER_UNKNOWN * (problem.size + 2)

    def sample(direction: Array, distance: Array | float) -> tuple[Array, Array, Array]:
        """Beyond a bound, the gradient is that of a wall."""
        wanted = point.x + distance * size * direction / positive_or(norm(direction), 1)
        x = problem.project(wanted)
        value, gradient = problem.value_and_gradient(x)
        return x, value, jnp.where(x == wanted, size * gradient / unit, jnp.sign(wanted - x))

    def extend(bundle: Bundle) -> Bundle:
        growth = (FARTHEST / NEAREST) ** (bundle.samples.astype(size.dtype) / budget)
        x, value, gradient = sample(-bundle.hull.shortest, growth * radius)
        miss = point.value - value + unit * dot(gradient, (x - point.x) / size)
        following = Bundle(
            bundle.hull.including(gradient),
            with_row(bundle.misses, bundle.hull.spare, jnp.abs(miss)),
            jnp.maximum(bundle.steepest, norm(gradient)),
            *select(point.value - value > bundle.gain, (x, point.value - value), bundle[3:5]),
            bundle.samples + 1,
        )
        is_finite = jnp.isfinite(value + dot(gradient, gradient))
        return select(is_finite, following, bundle._replace(samples=jnp.int32(budget)))

    def negligible(bundle: Bundle) -> Array:
        """A change in the cost that no one could care about."""
        return radius * jnp.abs(point.value) + ITERATED(eps) * unit * bundle.steepest

    def has_vanished(bundle: Bundle) -> Array:
        """Each slope of the mean is rounding, or would change the cost by next to nothing."""
        vectors, weights = bundle.hull
        rounding = max(WORKING(eps), CANCELLED) * combine(weights, jnp.abs(vectors))
        return jnp.all(jnp.abs(bundle.hull.shortest) <= rounding + negligible(bundle) / unit)

    def goes_on(bundle: Bundle) -> Array:
        is_open = ~has_vanished(bundle) & (bundle.gain <= negligible(bundle))
        return is_open & (bundle.samples < budget)

    here = size * point.gradient / unit
    is_inside = (problem.box.lower < point.x) & (point.x < problem.box.upper)
    across = jnp.where(jnp.any(here != 0), -here, is_inside * generic_vector(here))
    distances = 8 * radius * jnp.array([1, FURTHER], size.dtype)
    near, far = lax.map(lambda d: norm(is_inside * (sample(across, d)[2] - here)), distances)
    is_kink = near > far / FURTHER**0.5
    hull, zero = Hull.of(here), jnp.zeros_like(unit)
    start = Bundle(hull, 0 * hull.weights, norm(here), point.x, zero, jnp.int32(len(distances)))
    bundle = lax.while_loop(goes_on, extend, start)

    # A saddle's mean vanishes too. Its way down runs along the kink.
    ridge = bundle.hull.orthogonal_part(weakest / size + generic_vector(here) / FURTHER)
    reach = NEARBY(eps) ** 0.5 * jnp.array([1, -1, 1 / FURTHER], size.dtype)
    ends, values = lax.map(lambda distance: sample(ridge, distance)[:2], reach)
    gains = jnp.where(jnp.isfinite(values), point.value - values, 0)
    lowest = ends[jnp.argmax(gains)], jnp.max(gains)
    lowest = select(lowest[1] > bundle.gain, lowest, (bundle.lowest, bundle.gain))
    bundle = bundle._replace(lowest=lowest[0], gain=lowest[1], samples=bundle.samples + len(reach))

    optimality = largest_magnitude(bundle.hull.shortest * unit / size)
    # The mean miss bounds how far a convex cost can still fall.
    gap = jnp.maximum(dot(bundle.hull.weights, bundle.misses), bundle.gain)
    is_stationary = has_vanished(bundle) & (gap <= negligible(bundle))
    has_failed = status_of(smooth.reason) != Status.CONVERGED
    descends = ~is_stationary & (bundle.gain > 4 * point.noise) & (is_kink | has_failed)
    descends &= smooth.watch.rescues <= MOST_RESCUES
    reason = first_that_holds(
        (descends, Reason.RUNNING),
        (~is_kink | (smooth.reason == Reason.NO_EFFECT), smooth.reason),
        (is_stationary & (tol is None or optimality <= tol), Reason.AT_KINK),
        (is_stationary, Reason.TOLERANCE_TOO_TIGHT),
        (has_failed, smooth.reason),
        otherwise=Reason.NO_PROGRESS,
    )
    point = select(is_kink, point._replace(optimality=optimality), point)
    point = point._replace(x=jnp.where(descends, bundle.lowest, point.x))
    return Verdict(point, reason, smooth.evaluations + bundle.samples, smooth.watch)
