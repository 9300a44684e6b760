"""The rescue's tests. Each asks one question about a point, from quantities in like units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.tolerances import HALF_DIGITS, NEARBY, NEGLIGIBLE, ROUNDINGS, SETTLED, TIGHT
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.magnitudes import relative_size, working_size
from jaxopt_course.linalg.products import dot
from jaxopt_course.verdict.minimum.curvature import LocalModel, Weakest
from jaxopt_course.verdict.minimum.watch import MinimumWatch
from jaxopt_course.verdict.probes import Line

NOISE_SAMPLES = 6  # On each side of the point.
# Measured noise excuses Newton's step only up to this share of x.
LARGEST_EXCUSED = 1e-3
# With differences, a flat direction is believed only if the noise is below this share of the cost.
LOUDEST_NOISE = 3e-5
# A slope is sampled where it should have raised the cost by so many times its noise, and this many
# times as far. A kink on the way may steepen it by the last factor.
CLEAR_RISE, FURTHER, STEEPENING = 16, 4, 1e3
# An unknown takes part in a valley if it changes by this share of the most that any does.
IN_VALLEY = 1e-3


class Site(NamedTuple):
    """A point, with what its second derivatives and the solve so far say about it."""

    point: Point
    model: LocalModel
    weakest: Weakest
    watch: MinimumWatch

    @property
    def predicted_decrease(self) -> Array:
        """The decrease that Newton's step predicts."""
        return -dot(self.point.gradient, self.model.step) / 2

    @property
    def cancellation(self) -> Array:
        return self.model.cancellation(self.point)

    @property
    def margin(self) -> Array:
        """A change along the weakest direction that is more than rounding."""
        return 2 * self.point.noise + jnp.where(self.weakest.is_indefinite, 0, self.cancellation)

    @property
    def to_vertex(self) -> Array:
        """The distance to the model's minimum along the weakest direction, if it has one."""
        slope, curvature = dot(self.point.gradient, self.weakest.direction), self.weakest.curvature
        return jnp.where(curvature > 0, jnp.abs(slope) / curvature, 0)

    @property
    def below_newton(self) -> Array:
        """The cost that a sample along Newton's step must beat to count as progress."""
        return jnp.minimum(self.point.value - self.point.noise, self.watch.lowest_value)

    @property
    def below_walk(self) -> Array:
        """The cost that a sample along the weakest direction must beat to count as progress.

        A fall that the model expects only shows that the solve has stopped at its tolerance.
        """
        return self.point.value - self.margin - 4 * self.to_vertex**2 * self.weakest.curvature

    @property
    def has_slight_effect(self) -> Array:
        """The unknowns that the model lets move by |x| or |x − x₀| with next to no effect."""
        point, model = self.point, self.model
        size = jnp.maximum(jnp.abs(point.x), jnp.abs(point.x - self.watch.start))
        effect = (jnp.abs(point.gradient) + model.diagonal * size) * size
        return model.is_free & (effect < HALF_DIGITS(model.eps) * jnp.abs(point.value))


def is_settled(site: Site) -> Array:
    """Newton's step would be pointless even if it worked.

    Components that tend to zero can improve for ever. They are done once the step is tiny beside
    the largest |x| so far, and the gradient or the predicted decrease is at the level of rounding.
    """
    point, step, eps, extent = site.point, site.model.step, site.model.eps, site.watch.extent
    is_worthless = is_gradient_noise(site)
    is_worthless |= site.predicted_decrease <= NEGLIGIBLE**2 * eps * site.cancellation
    has_vanished = is_worthless & jnp.all(jnp.abs(step) <= TIGHT(eps) * extent)
    return has_vanished | (relative_size(step, point.x, eps * extent) <= NEGLIGIBLE * eps)


def is_gradient_noise(site: Site) -> Array:
    """The rounding of x alone would give such a gradient."""
    rounding = NEGLIGIBLE * site.model.eps * site.model.stiffness
    return jnp.all(jnp.abs(site.point.gradient) <= rounding)


def measured_noise(values: Array) -> Array:
    """Fourth differences cancel the smooth part of the cost, and leave its noise (Moré and Wild).

    A kink or a jump shows on one side of the point at most, so the quieter side counts.
    """
    sides = values[: 2 * NOISE_SAMPLES].reshape(2, NOISE_SAMPLES)
    noise = jnp.min(jnp.max(jnp.abs(jnp.diff(sides, 4)), axis=1))
    return jnp.where(jnp.all(jnp.isfinite(sides)), noise, 0)


def is_lost_in_noise(site: Site, noise: Array) -> Array:
    """Rounding, or the measured noise, explains why Newton's step does not help."""
    point, model, extent = site.point, site.model, site.watch.extent
    step, eps = jnp.abs(model.step), model.eps
    is_short = jnp.all(step <= HALF_DIGITS(eps) * jnp.abs(point.x) + ROUNDINGS * eps * extent)
    is_excused = jnp.all(step <= LARGEST_EXCUSED * working_size(point.x, extent))
    hidden = point.noise + model.rounding_of_terms(point) + jnp.where(is_excused, noise, 0)
    return is_short | is_gradient_noise(site) | (jnp.abs(site.predicted_decrease) <= hidden)


def is_drowned(site: Site) -> Array:
    """The noise is so loud that a direction with no visible curvature could hide a real slope."""
    value = site.point.value
    height = jnp.maximum(jnp.abs(value), site.watch.start_value - value)
    loudest = max(LOUDEST_NOISE, SETTLED * site.model.eps)
    return site.weakest.is_singular & (site.point.noise > loudest * height)


def is_on_slope(site: Site, move: Array, values: Array) -> Array:
    """The cost rises along its gradient as a line does, and not as a parabola.

    Beside a kink, a second difference that spans it makes Newton's step look negligible.
    """
    near, far = values[:2] - site.point.value
    is_linear = (FURTHER / 2 * near < far) & (far < 2 * FURTHER * near)
    is_expected = near < STEEPENING * dot(site.point.gradient, move)
    return is_linear & is_expected & (far > CLEAR_RISE * site.point.noise)


def is_pole(site: Site) -> Array:
    """As at log(x) near zero: the step is tiny, but what it promises is not."""
    slight = site.point.noise + site.model.eps * (site.watch.start_value - site.point.value)
    return site.weakest.is_indefinite & (site.predicted_decrease > slight)


def is_plateau(site: Site, ahead: Array, back: Array) -> Array:
    """The cost does not rise on either side, and the model gives no sign of a minimum."""
    rises = jnp.any(jnp.fmax(ahead, back) > site.point.value + site.margin)
    is_blank = (site.weakest.curvature == 0) & (site.cancellation == 0)
    is_blank &= (site.point.value >= site.watch.start_value) & jnp.all(site.model.is_free)
    return ~rises & (site.weakest.is_indefinite | is_blank)


def has_lost_its_effect(site: Site, outward: Array, inward: Array) -> Array:
    """Some unknowns can go further out to no effect, yet the cost does depend on them.

    That is a rate so high that exp(−rate·t) is zero, or a peak outside the data.
    """
    value, margin = site.point.value, site.margin
    is_level = jnp.abs(outward[0] - value) <= margin + HALF_DIGITS(site.model.eps) * jnp.abs(value)
    return is_level & jnp.any(jnp.abs(inward - value) > SETTLED * margin) & ~is_zero(site)


def has_collapsed(site: Site) -> Array:
    """An unknown has shrunk to next to nothing, still matters, and is not pinned down.

    It only offsets another that has run away, as a does in a·exp(b·t) when b is far too high. That
    valley is too curved for any step to follow.
    """
    (x, value, *_), model, weakest, watch = site
    is_tiny = (
        (jnp.abs(x) < HALF_DIGITS(model.eps) * watch.extent) & (x != 0) & ~site.has_slight_effect
    )
    to_double = jnp.abs(weakest.curvature) * (x / weakest.direction) ** 2  # Along the valley.
    is_loose = (to_double < HALF_DIGITS(model.eps) * jnp.abs(value)) | weakest.is_singular
    is_known = jnp.isfinite(model.diagonal) & is_in_valley(site)
    is_far_from_zero = jnp.abs(value) > jnp.maximum(
        site.cancellation, site.predicted_decrease / HALF_DIGITS(model.eps)
    )
    return jnp.any(is_tiny & is_loose & is_known) & is_far_from_zero


def rests_on_too_few(site: Site, ahead: Array, problem: Problem) -> Array:
    """Fewer residuals respond to the unknowns of a curved valley than there are such unknowns.

    Yet they enter more. That is a decay so fast, or a peak so narrow, that it fits one datum and
    misses the rest. The valley falls toward the true fit, though at first by less than rounding.
    """
    if not (problem.has_residuals and problem.is_small):
        return jnp.bool(False)
    x, is_loose = site.point.x, is_in_valley(site)
    # A tangent of NaN reaches every residual that those unknowns enter, even with a slope of zero.
    tangents = jnp.stack([x * generic_vector(x), jnp.full_like(x, jnp.nan)])
    push = problem.first_order.linearize(problem.output, x)[1]
    effects, entered = jnp.abs(jax.vmap(push)(jnp.where(is_loose[None, :], tangents, 0)))
    acted_on = jnp.sum(effects > NEARBY(problem.eps) * jnp.max(effects))
    are_too_few = (acted_on < jnp.sum(is_loose)) & (jnp.sum(is_loose) <= jnp.sum(entered != 0))
    is_curved = jnp.any(ahead > site.point.value + site.margin)
    return ~site.model.is_definite & are_too_few & is_curved & ~is_zero(site)


def is_zero(site: Site) -> Array:
    """The cost is zero to rounding, which is as low as a sum of squares can go."""
    return jnp.abs(site.point.value) <= SETTLED * site.model.eps * site.cancellation


def is_sloping_valley(
    site: Site, is_settled: Array, walk: Line, values: dict[str, Array], problem: Problem
) -> Array:
    """The cost may slope along a direction whose curvature is below rounding.

    Newton's step then says nothing of how far the cost can fall. Along a true line of minima the
    slope is only the gradient's own rounding, which is about eps·√f in the model's units. A cost
    that is zero to within the rounding of x is let through. So is one that is nearly zero and soon
    rises on both sides, as at the flat minimum of a sum of squares.
    """
    point, model, weakest, _ = site
    eps, size, cancellation = model.eps, jnp.abs(point.value), site.cancellation
    rounding = 4 * eps * jnp.sqrt(size + 4 * cancellation / problem.size)
    # A settled step rules a slope out, unless it is only the shift that made it short.
    slopes = (weakest.unexplained > rounding) & (weakest.is_singular | ~is_settled)
    if problem.by_differences:  # Their steps end in the noise, long before they are settled.
        slopes &= weakest.is_singular
    elif not problem.has_residuals:  # A fit skips this, since its QR resolves smaller slopes.
        # If the cost is a small remainder of terms that cancel, rounding swamps the slope too.
        slopes |= weakest.is_singular & ~is_settled & (cancellation > size)
    strides = jnp.sum(~jnp.isnan(values["ahead"]) | ~jnp.isnan(values["back"]))
    walked = jnp.abs(walk.distance(strides - 1)) * dot(model.stiffness, jnp.abs(walk.direction))
    rises_nearby = 4 * walked <= dot(model.stiffness, jnp.abs(point.x))
    return slopes & (size > jnp.where(rises_nearby, HALF_DIGITS(eps), TIGHT(eps)) * cancellation)


def is_far_along_valley(site: Site) -> Array:
    """x lies so far along a flat direction that its rounding would hide any slope."""
    point, eps, model_is_level = site.point, site.model.eps, site.watch.model_is_level
    share = NEARBY(eps) if model_is_level is None else HALF_DIGITS(eps)  # A QR hides less.
    is_small = jnp.abs(point.value) < share * site.cancellation
    is_unknown = model_is_level is None or ~model_is_level
    return site.weakest.is_singular & (point.optimality > 0) & is_small & is_unknown


def is_lost_in_rounding(site: Site, at_origin: Array) -> Array:
    """Rounding could hide a slope along the valley, and the cost is not already zero."""
    vanishes = counts_as_zero(site.point.value, at_origin, site.cancellation, site.model.eps)
    return is_far_along_valley(site) & ~vanishes


def counts_as_zero(value: Array, at_origin: Array, cancellation: Array, eps: float) -> Array:
    """Far out, the terms of a cost are huge and cancel, so that any value looks like zero beside
    them. At the origin nothing cancels. A cost that is really zero is negligible beside the one
    there too, unless that is zero as well, or not defined.

    Data with a large mean inflates the cost at the origin. So a cost that the rounding of x does
    not account for has to be smaller still.
    """
    size = jnp.abs(value)
    share = jnp.where(size <= eps * cancellation, eps, 4 * eps * NEARBY(eps))
    return (at_origin == 0) | ~(size > share * jnp.abs(at_origin))


def is_in_valley(site: Site) -> Array:
    """The unknowns that the weakest direction changes."""
    changes = jnp.abs(site.weakest.direction) / jnp.abs(site.point.x)
    changes = jnp.where(jnp.isnan(changes), 0, changes)
    return changes >= IN_VALLEY * jnp.max(changes)
