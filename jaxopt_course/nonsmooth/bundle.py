"""Whether a cost is stationary at a kink, where no gradient is small.

At such a minimum, a weighted mean of the gradients nearby is zero (Clarke; Goldstein). So the
shortest mean of those known gives a direction, and the cost is sampled a short way along it. Either
it falls, or the gradient there shortens the mean.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.point import Point, largest_magnitude
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.tolerances import HALF_DIGITS, NEARBY, NEGLIGIBLE, TIGHT, WORKING
from jaxopt_course.core.trees import select, with_row
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.hull import Hull
from jaxopt_course.linalg.magnitudes import in_sizes
from jaxopt_course.linalg.products import dot, finite_part, norm, positive_or
from jaxopt_course.verdict.height import extent_that_counts

# Each round takes two gradients, and halves the error in the logarithms of the units.
ROUNDS = 8
# The samples start and end at these distances, in the units.
NEAREST, FARTHEST = 1 / 2, 64
SAMPLES_PER_UNKNOWN = 20
# A mean that is this small beside its terms no longer gives a direction to sample in.
CANCELLED = 2e-8
# The last sample along a kink is this many times nearer than the first two.
NEARER = 64


class Units(NamedTuple):
    moves: Array  # For each unknown, a move that makes a `negligible` change.
    negligible: Array  # A change in the cost that no one could care about.


class Bundle(NamedTuple):
    hull: Hull  # Of the gradients, in the units.
    linearization_errors: Array  # How far each tangent plane is from the cost at the point.
    distance: Array  # Of the next sample.
    has_turned: Array  # Whether the cost had stopped falling at the last sample.
    lowest: Array  # The lowest sample.
    gain: Array  # How far that is below the point.
    samples: Array

    def has_vanished(self, eps: float) -> Array:
        return largest_magnitude(self.hull.shortest) <= max(WORKING(eps), CANCELLED)

    @property
    def gap(self) -> Array:
        """Once the mean has vanished, this bounds how far a convex cost can still fall."""
        return jnp.maximum(dot(self.hull.weights, self.linearization_errors), self.gain)

    def with_sample(self, x: Array, gain: Array) -> "Bundle":
        lowest, gain = select(gain > self.gain, (x, gain), (self.lowest, self.gain))
        return self._replace(lowest=lowest, gain=gain, samples=self.samples + 1)


def find_units(problem: Problem, point: Point, size: Array) -> Units:
    """Each move is the negligible change over the steepest slope within that move.

    So it follows the units of its unknown, whatever the value of that is.
    """

    def refine(k: Array, units: Units) -> Units:
        move = units.moves * generic_vector(size, k)
        ends = jnp.stack([problem.project(point.x + move), problem.project(point.x - move)])
        slopes = jnp.max(jnp.abs(finite_part(lax.map(problem.gradient, ends))), axis=0)
        # The rounding of a steep unknown near zero must not excuse a long move of the others.
        rounding = jnp.minimum(
            NEGLIGIBLE * problem.eps * dot(slopes, size),
            TIGHT(problem.eps) * dot(slopes, extent_that_counts(point, size, problem.eps)),
        )
        cost = HALF_DIGITS(problem.eps) * jnp.abs(point.value)
        cost = positive_or(cost + rounding, units.negligible)
        wanted = positive_or(cost / slopes, units.moves)
        return Units(jnp.sqrt(units.moves) * jnp.sqrt(wanted), cost)

    guess = Units(HALF_DIGITS(problem.eps) * size, jnp.ones_like(point.value))
    return lax.fori_loop(0, ROUNDS, refine, guess)


def gather(problem: Problem, point: Point, units: Units) -> Bundle:
    """Sample until the mean vanishes, or until a fall that counts has been followed to its end."""
    budget = SAMPLES_PER_UNKNOWN * (problem.size + 2)

    def extend(bundle: Bundle) -> Bundle:
        mean = bundle.hull.shortest
        wanted = point.x - bundle.distance * units.moves * mean / norm(mean)
        value, gradient = problem.value_and_gradient(x := problem.project(wanted))
        # A component that a bound has clipped gets that bound's outward normal.
        slope = jnp.where(
            x == wanted, units.moves * gradient / units.negligible, jnp.sign(wanted - x)
        )
        miss = point.value - value + units.negligible * dot(slope, (x - point.x) / units.moves)
        has_turned = dot(slope, mean) < dot(mean, mean) / 2
        usual = NEAREST * (FARTHEST / NEAREST) ** (bundle.samples.astype(x.dtype) / budget)
        following = bundle.with_sample(x, point.value - value)._replace(
            hull=bundle.hull.including(slope),
            linearization_errors=with_row(
                bundle.linearization_errors, bundle.hull.spare, jnp.abs(miss)
            ),
            distance=jnp.where(has_turned, usual, 4 * bundle.distance),
            has_turned=has_turned,
        )
        is_finite = jnp.isfinite(value + dot(slope, slope))
        return select(is_finite, following, bundle._replace(samples=jnp.int32(budget)))

    def goes_on(bundle: Bundle) -> Array:
        has_fallen = (bundle.gain > units.negligible) & bundle.has_turned
        return ~bundle.has_vanished(problem.eps) & ~has_fallen & (bundle.samples < budget)

    hull, zero = (
        Hull.of(units.moves * point.gradient / units.negligible),
        jnp.zeros_like(point.value),
    )
    start = hull, 0 * hull.weights, zero + NEAREST, jnp.bool(True), point.x, zero, jnp.int32(0)
    return lax.while_loop(goes_on, extend, Bundle(*start))


def along_ridge(
    problem: Problem, point: Point, bundle: Bundle, units: Units, weakest: Array, size: Array
) -> Bundle:
    """A mean of the gradients vanishes at a saddle too, so the cost is sampled along the kink."""
    ridge = finite_part(in_sizes(weakest / units.moves, 1)) + generic_vector(size) / NEARER
    ridge = finite_part(in_sizes(units.moves * bundle.hull.orthogonal_part(ridge), size))

    def sample(bundle: Bundle, distance: Array) -> tuple[Bundle, None]:
        value = problem.value(x := problem.project(point.x + distance * ridge))
        return bundle.with_sample(x, finite_part(point.value - value)), None

    distances = NEARBY(problem.eps) ** 0.5 * jnp.array([1, -1, 1 / NEARER], size.dtype)
    return lax.scan(sample, bundle, distances)[0]
