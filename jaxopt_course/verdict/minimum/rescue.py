"""Stage 3: everything rare. Saddles, singular Hessians, narrow valleys, plateaus, kinks and noise.

The cost is sampled along a few lines. If one leads clearly lower, the solve goes on from there.
Otherwise the tests in `findings` say what the point is. No test depends on the units of x or f.
"""

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.method import Tol, Verdict
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.status import Reason, first_that_holds
from jaxopt_course.core.tolerances import HALF_DIGITS, NEARBY
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.magnitudes import relative_size, working_size
from jaxopt_course.linalg.products import dot, positive_or
from jaxopt_course.verdict.minimum import findings as test
from jaxopt_course.verdict.minimum.certificate import Polished
from jaxopt_course.verdict.minimum.curvature import LocalModel
from jaxopt_course.verdict.minimum.escape import escape
from jaxopt_course.verdict.minimum.findings import NOISE_SAMPLES, Site
from jaxopt_course.verdict.minimum.probes import Line, sample
from jaxopt_course.verdict.minimum.watch import Watch

# The factor between one probe's length and the next.
STRIDE = 8
# The walk along the weakest direction starts and ends at these multiples of the size of x.
LONGEST_FIRST_STRIDE, FARTHEST = 1 / 64, 4
# Noise is sampled at this share of x, which a float32 part of a float64 cost can resolve.
NOISE_SPACING = 2e-6


def rescue(
    problem: Problem,
    watch: Watch,
    point: Point,
    model: LocalModel,
    polished: Polished,
    tol: Tol,
    descends: bool,
) -> Verdict[Watch]:
    site = Site(point, model, model.weakest(), watch)
    # Among rounding errors some step always looks better, so a move must also set a record.
    has_moved = polished.has_moved & (site.promise < watch.lowest_promise / 2)
    reached = select(has_moved, polished.point, point)
    is_settled = test.is_settled(site) | (has_moved & test.has_all_digits(site, polished))
    needs_step = jnp.asarray(tol is None or point.optimality > tol)
    meets_tol = tol is not None and reached.optimality <= tol
    gains = tol is not None and reached.optimality < point.optimality
    is_converging = has_moved & (~is_settled | gains) & jnp.logical_not(meets_tol)

    lines = {
        "zero": _toward_zero(site, descends & needs_step),
        "newton": _newton(site, descends & needs_step & ~is_settled),
        **_surroundings(problem, site, ~is_converging, needs_step & ~is_settled),
    }
    values, evaluations, gain, move, best_line = sample(problem, point, lines)
    noise = test.measured_noise(values["noise"])
    is_stationary = ~test.is_pole(site) & (is_settled | test.is_lost_in_noise(site, noise))
    arrived = is_stationary if tol is None else meets_tol
    # The noise was measured further out, where a cost that tends to zero is far larger.
    is_lower = gain > jnp.minimum(noise, jnp.abs(point.value) / 2)
    escapes = is_lower & (best_line > list(lines).index("newton"))
    lower = problem.project(point.x + move)
    if problem.is_small and descends:
        level = site.below_walk - 4 * jnp.abs(site.promise) - noise
        wanted = site.weakest.is_singular & ~is_converging & ~is_lower
        beside, has_escaped, samples = escape(problem, site, level, wanted)
        lower, evaluations = jnp.where(has_escaped, beside, lower), evaluations + samples
        is_lower, escapes = is_lower | has_escaped, escapes | has_escaped
    has_no_effect = test.has_lost_its_effect(site, values["outward"], values["inward"])
    is_plateau = test.is_plateau(site, values["ahead"], values["back"])
    slopes = test.is_sloping_valley(site, is_settled, lines["ahead"], values, problem)
    slopes |= test.is_lost_in_rounding(site._replace(point=reached), values["origin"][0])
    if problem.has_residuals:
        slopes |= test.rests_on_too_few(site, values["ahead"], problem)
    # Damping hides a valley whose curvature is far below it, so a fit gets one try without.
    is_singular = site.weakest.is_singular & ~escapes & (reached.optimality > 0)
    undamps = problem.has_residuals & is_singular & ~watch.was_singular

    reason = first_that_holds(
        (undamps & jnp.logical_not(meets_tol), Reason.RUNNING_UNDAMPED),
        (is_lower & descends, Reason.RUNNING),
        (is_converging, Reason.UNDER_REVIEW),
        (arrived & escapes, Reason.NOT_A_MINIMUM),
        (is_plateau, Reason.PLATEAU),
        (arrived & has_no_effect, Reason.NO_EFFECT),
        (test.has_collapsed(site) & (tol is None), Reason.ILL_CONDITIONED),
        (arrived & slopes & (tol is None), Reason.ILL_CONDITIONED),
        (meets_tol, Reason.TOLERANCE_MET),
        (arrived & site.weakest.is_singular, Reason.SINGULAR_FLOOR),
        (arrived, Reason.ROUNDING_FLOOR),
        (is_stationary, Reason.TOLERANCE_TOO_TIGHT),
        (watch.obstacle == -jnp.inf, Reason.FALLS_FOREVER),
        (jnp.isnan(watch.obstacle), Reason.EDGE_OF_DOMAIN),
        otherwise=Reason.NO_PROGRESS,
    )
    if descends:  # The restart evaluates the rest of this point.
        reached = reached._replace(x=jnp.where(is_lower, lower, reached.x))
    watch = watch._replace(
        idle=jnp.int32(0),
        rescues=watch.rescues + 1,
        lowest_value=jnp.minimum(watch.lowest_value, jnp.minimum(point.value, reached.value)),
        lowest_promise=jnp.where(escapes, jnp.inf, jnp.minimum(watch.lowest_promise, site.promise)),
        was_singular=is_singular,
        culprits=jnp.where(has_no_effect, site.is_idle, test.is_in_valley(site)),
    )
    return Verdict(reached, reason, polished.evaluations + evaluations, watch)


def _toward_zero(site: Site, wanted: Array) -> Line:
    """A singular Hessian's shift makes Newton's step creep, as toward the minimum of x⁴."""
    x, model = site.point.x, site.model
    is_vanishing = (x != 0) & (jnp.abs(x) <= NEARBY(model.eps) * model.typical)
    wanted &= site.weakest.is_singular & jnp.any(is_vanishing)
    return Line(jnp.where(is_vanishing, -x, 0), samples=wanted, level=site.below_newton)


def _newton(site: Site, wanted: Array) -> Line:
    """Newton's step, then shorter ones while they promise a decrease that could be seen."""
    point, step, eps = site.point, site.model.step, site.model.eps
    moves = relative_size(step, point.x, eps * site.watch.extent) / eps
    visible = _strides(jnp.fmin(2 * site.promise / point.noise, moves))
    return Line(step, wanted * visible, ratio=1 / STRIDE, level=site.below_newton)


def _surroundings(
    problem: Problem, site: Site, wanted: Array, is_in_doubt: Array
) -> dict[str, Line]:
    """The lines that show what kind of point it is, once Newton's method can do no more."""
    (x, *_), model, weakest, watch = site
    # A walk in growing strides leaves saddles and maxima, and flat ones such as x³ at zero too. It
    # turns back at the first rise, so it does not wander into another basin.
    to_margin = jnp.sqrt(8 * site.margin / jnp.abs(weakest.curvature))
    telling = jnp.maximum(to_margin, STRIDE * site.to_vertex)
    first = positive_or(telling, HALF_DIGITS(model.eps))
    first = jnp.clip(first, STRIDE * model.eps, LONGEST_FIRST_STRIDE)
    farthest = jnp.maximum(FARTHEST, jnp.where(weakest.is_indefinite, STRIDE * telling, 0))
    ahead = jnp.where(dot(site.point.gradient, weakest.direction) > 0, -first, first)
    count = wanted * _strides(farthest / first)
    walk = Line(
        weakest.direction, count, ahead, STRIDE, level=site.below_walk, stops_at_rise=site.margin
    )

    size = working_size(x, watch.extent)
    spacing = max(NOISE_SPACING, HALF_DIGITS(model.eps) / 8)
    unit = spacing * model.step / positive_or(relative_size(model.step, x, size), 1)
    inward = jnp.where(site.is_idle, jnp.where(x == watch.start, 0, watch.start) - x, 0)
    is_idle = wanted & jnp.any(inward != 0)
    return {
        "ahead": walk,
        "back": walk._replace(first=-ahead),
        "noise": Line(
            unit, (wanted & is_in_doubt) * 2 * NOISE_SAMPLES, 0.5 - NOISE_SAMPLES, spacing=1
        ),
        "origin": Line(jnp.where(model.is_free, -x, 0), wanted & test.is_swamped(site)),
        "outward": Line(-jnp.sign(inward) * model.typical, is_idle),
        "inward": Line(inward, is_idle * 8, first=1 / 8, spacing=1 / 8, level=site.below_walk),
    }


def _strides(ratio: Array) -> Array:
    """How many samples it takes to span this ratio of distances."""
    return 1 + jnp.ceil(jnp.log(jnp.fmax(ratio, 1)) / jnp.log(STRIDE)).clip(max=99)
