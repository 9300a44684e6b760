"""Stage 3: everything rare. Saddles, singular Hessians, narrow valleys, plateaus, kinks and noise.

The cost is sampled along a few lines. If one leads clearly lower, the solve goes on from there.
Otherwise the table in `_kind_of_point` gives the verdict, from the tests in `findings`.
Each measures an unknown by its own size or curvature, and by the others' only if it has neither.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.method import Tol, Verdict
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.status import Reason, first_that_holds
from jaxopt_course.core.tolerances import HALF_DIGITS, NEARBY, SETTLED
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.magnitudes import relative_size, working_size
from jaxopt_course.linalg.products import dot, positive_or
from jaxopt_course.verdict.minimum import findings as test
from jaxopt_course.verdict.minimum.certificate import GradientPolish
from jaxopt_course.verdict.minimum.curvature import LocalModel
from jaxopt_course.verdict.minimum.escape import escape
from jaxopt_course.verdict.minimum.findings import NOISE_SAMPLES, Site
from jaxopt_course.verdict.minimum.watch import MinimumWatch
from jaxopt_course.verdict.probes import Line, Samples, sample

# The factor between one probe's length and the next.
STRIDE = 8
# The walk along the weakest direction starts and ends at these multiples of the size of x.
LONGEST_FIRST_STRIDE, FARTHEST = 1 / 64, 4
# Noise is sampled at this share of x, which a float32 part of a float64 cost can resolve.
NOISE_SPACING = 2e-6


class _Reached(NamedTuple):
    """What the certificate's Newton steps have come to."""

    point: Point
    is_settled: Array  # Whether a further step would be pointless.
    is_converging: Array  # Whether they deserve to go on, with a new Hessian.


class _WayDown(NamedTuple):
    exists: Array
    x: Array
    leaves_saddle: Array  # Whether it is other than along Newton's step.
    evaluations: Array


def rescue(
    problem: Problem,
    watch: MinimumWatch,
    point: Point,
    model: LocalModel,
    polished: GradientPolish,
    tol: Tol,
    descends: bool,
) -> Verdict[MinimumWatch]:
    site = Site(point, model, model.weakest(), watch)
    newton, needs_step = _after_newton(site, polished, tol), ~_meets(point, tol)
    lines = {
        "zero": _toward_zero(site, descends & needs_step),
        "newton": _newton(problem, site, descends & needs_step & ~newton.is_settled),
        **_surroundings(problem, site, ~newton.is_converging, needs_step & ~newton.is_settled),
    }
    if problem.by_differences:
        lines["uphill"] = _uphill(site, ~newton.is_converging)
    seen = sample(problem, point, lines)
    noise = test.measured_noise(seen.values["noise"])
    way_down = _way_down(problem, site, seen, noise, descends, ~newton.is_converging)
    # Damping hides a valley whose curvature is far below it, so a fit gets one try without.
    is_singular = site.weakest.is_singular & ~way_down.leaves_saddle & (newton.point.optimality > 0)
    undamps = problem.has_residuals & is_singular & ~watch.was_singular & ~_meets(newton.point, tol)

    reason = first_that_holds(
        (undamps, Reason.RUNNING_UNDAMPED),
        (way_down.exists & descends, Reason.RUNNING),
        (newton.is_converging, Reason.UNDER_REVIEW),
        otherwise=_kind_of_point(problem, site, newton, way_down, lines, seen.values, noise, tol),
    )
    reached = newton.point
    if descends:  # The restart evaluates the rest of this point.
        reached = reached._replace(x=jnp.where(way_down.exists, way_down.x, reached.x))
    least_predicted = jnp.minimum(watch.least_predicted, site.predicted_decrease)
    watch = watch._replace(
        extent=jnp.maximum(watch.extent, jnp.abs(reached.x)),
        idle=jnp.int32(0),
        rescues=watch.rescues + 1,
        lowest_value=jnp.minimum(watch.lowest_value, jnp.minimum(point.value, reached.value)),
        least_predicted=jnp.where(way_down.leaves_saddle, jnp.inf, least_predicted),
        was_singular=is_singular,
        culprits=jnp.where(
            reason == Reason.NO_EFFECT, site.has_slight_effect, test.is_in_valley(site)
        ),
    )
    return Verdict(reached, reason, polished.evaluations + way_down.evaluations, watch)


def _kind_of_point(
    problem: Problem,
    site: Site,
    newton: _Reached,
    way_down: _WayDown,
    lines: dict[str, Line],
    values: dict[str, Array],
    noise: Array,
    tol: Tol,
) -> Array:
    """The verdict where the solve can go no further. The first row that holds decides."""
    is_stationary = (newton.is_settled | test.is_lost_in_noise(site, noise)) & ~test.is_pole(site)
    if problem.by_differences:
        is_on_slope = test.is_on_slope(site, lines["uphill"].direction, values["uphill"])
        is_stationary &= ~test.is_drowned(site) & ~is_on_slope
    meets_tol, obstacle = _meets(newton.point, tol), site.watch.obstacle
    arrived = is_stationary if tol is None else meets_tol
    is_plateau = test.is_plateau(site, values["ahead"], values["back"])
    has_no_effect = test.has_lost_its_effect(site, values["outward"], values["inward"])
    may_slope = (
        test.is_sloping_valley(site, newton.is_settled, lines["ahead"], values, problem)
        | test.is_lost_in_rounding(site._replace(point=newton.point), values["origin"][0])
        | test.rests_on_too_few(site, values["ahead"], problem)
    )
    return first_that_holds(
        (arrived & way_down.leaves_saddle, Reason.NOT_A_MINIMUM),
        (is_plateau, Reason.PLATEAU),
        (arrived & has_no_effect, Reason.NO_EFFECT),
        (meets_tol, Reason.TOLERANCE_MET),
        (tol is None and test.has_collapsed(site), Reason.ILL_CONDITIONED),
        (arrived & may_slope, Reason.ILL_CONDITIONED),
        (arrived & site.weakest.is_singular, Reason.SINGULAR_FLOOR),
        (arrived, Reason.ROUNDING_FLOOR),
        (is_stationary, Reason.TOLERANCE_TOO_TIGHT),
        (obstacle == -jnp.inf, Reason.FALLS_FOREVER),
        (jnp.isnan(obstacle), Reason.EDGE_OF_DOMAIN),
        otherwise=Reason.NO_PROGRESS,
    )


def _meets(point: Point, tol: Tol) -> Array:
    """Unlike `Point.meets`, this is false with no `tol`: a zero gradient has yet to be judged."""
    return jnp.asarray(tol is not None and point.optimality <= tol)


def _after_newton(site: Site, polished: GradientPolish, tol: Tol) -> _Reached:
    # Among rounding errors some step always looks better, so a move must also set a record.
    has_moved = polished.has_moved & (site.predicted_decrease < site.watch.least_predicted / 2)
    reached = select(has_moved, polished.best.point, site.point)
    is_settled = test.is_settled(site)
    nears_tol = tol is not None and reached.optimality < site.point.optimality
    return _Reached(
        reached, is_settled, has_moved & (~is_settled | nears_tol) & ~_meets(reached, tol)
    )


def _way_down(
    problem: Problem, site: Site, seen: Samples, noise: Array, descends: bool, is_stuck: Array
) -> _WayDown:
    """A point that is clearly lower: on one of the lines, or else beyond a flat direction."""
    # The noise was measured further out, where a cost that tends to zero is far larger.
    exists = seen.gain > jnp.minimum(noise, jnp.abs(site.point.value) / 2)
    is_aside = seen.line > list(seen.values).index("newton")
    found = _WayDown(
        exists, problem.project(site.point.x + seen.move), exists & is_aside, seen.evaluations
    )
    if not (problem.is_small and descends):
        return found
    level = site.below_walk - 4 * jnp.abs(site.predicted_decrease) - noise
    x, escapes, samples = escape(
        problem, site, level, site.weakest.is_singular & is_stuck & ~exists
    )
    return _WayDown(
        exists | escapes,
        jnp.where(escapes, x, found.x),
        found.leaves_saddle | escapes,
        found.evaluations + samples,
    )


def _toward_zero(site: Site, wanted: Array) -> Line:
    """A singular Hessian's shift makes Newton's step creep, as toward the minimum of x⁴."""
    x, model = site.point.x, site.model
    is_vanishing = (x != 0) & (jnp.abs(x) <= NEARBY(model.eps) * model.typical)
    wanted &= site.weakest.is_singular & jnp.any(is_vanishing)
    return Line(jnp.where(is_vanishing, -x, 0), samples=wanted, level=site.below_newton)


def _newton(problem: Problem, site: Site, wanted: Array) -> Line:
    """Newton's step, then shorter ones while they promise a decrease that could be seen."""
    point, step, eps = site.point, site.model.step, site.model.eps
    moves = relative_size(step, point.x, eps * site.watch.extent) / eps
    visible = _strides(jnp.fmin(2 * site.predicted_decrease / point.noise, moves))
    if problem.by_differences:  # A simulation may not end if it is sent far out.
        reach = relative_size(step, point.x, jnp.maximum(site.model.typical, 1)) / FARTHEST
        step /= jnp.where(site.model.is_definite, 1, jnp.maximum(reach, 1))
    return Line(step, wanted * visible, ratio=1 / STRIDE, level=site.below_newton)


def _uphill(site: Site, wanted: Array) -> Line:
    """Along the gradient, beyond Newton's step and to where the slope stands clear of the noise."""
    point, model = site.point, site.model
    direction = point.gradient * model.typical
    direction = direction / positive_or(jnp.max(jnp.abs(direction)), 1) * model.typical
    to_rise = test.CLEAR_RISE * point.noise / positive_or(dot(point.gradient, direction), 1)
    share = jnp.maximum(to_rise, STRIDE * jnp.max(jnp.abs(model.step) / model.typical))
    share = jnp.clip(share, SETTLED * model.eps, LONGEST_FIRST_STRIDE)
    return Line(share * direction, 2 * wanted, ratio=test.FURTHER)


def _surroundings(
    problem: Problem, site: Site, wanted: Array, is_in_doubt: Array
) -> dict[str, Line]:
    """The lines that show what kind of point it is, once Newton's method can do no more."""
    (x, *_), model, weakest, watch = site
    # A walk in growing strides leaves saddles and maxima, and flat ones such as x³ at zero too. It
    # turns back at the first rise, so it does not wander into another basin.
    to_margin = jnp.sqrt(8 * site.margin / jnp.abs(weakest.curvature))
    to_visible_change = jnp.maximum(to_margin, STRIDE * site.to_vertex)
    first = positive_or(to_visible_change, HALF_DIGITS(model.eps))
    first = jnp.clip(first, STRIDE * model.eps, LONGEST_FIRST_STRIDE)
    farthest = jnp.maximum(
        FARTHEST, jnp.where(weakest.is_indefinite, STRIDE * to_visible_change, 0)
    )
    ahead = jnp.where(dot(site.point.gradient, weakest.direction) > 0, -first, first)
    count = wanted * _strides(farthest / first)
    walk = Line(
        weakest.direction, count, ahead, STRIDE, level=site.below_walk, stops_at_rise=site.margin
    )

    size = working_size(x, watch.extent)
    spacing = max(NOISE_SPACING, HALF_DIGITS(model.eps) / 8)
    unit = spacing * model.step / positive_or(relative_size(model.step, x, size), 1)
    inward = jnp.where(site.has_slight_effect, jnp.where(x == watch.start, 0, watch.start) - x, 0)
    is_probed = wanted & jnp.any(inward != 0)
    return {
        "ahead": walk,
        "back": walk._replace(first=-ahead),
        "noise": Line(
            unit, (wanted & is_in_doubt) * 2 * NOISE_SAMPLES, 0.5 - NOISE_SAMPLES, spacing=1
        ),
        "origin": Line(jnp.where(model.is_free, -x, 0), wanted & test.is_far_along_valley(site)),
        "outward": Line(-jnp.sign(inward) * model.typical, is_probed),
        "inward": Line(inward, is_probed * 8, first=1 / 8, spacing=1 / 8, level=site.below_walk),
    }


def _strides(ratio: Array) -> Array:
    """How many samples it takes to span this ratio of distances."""
    return 1 + jnp.ceil(jnp.log(jnp.fmax(ratio, 1)) / jnp.log(STRIDE)).clip(max=99)
