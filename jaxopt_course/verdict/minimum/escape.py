"""The way down from a saddle that has no negative curvature to show it.

Where two parts of a model are alike, as in a mixture that starts from zeros, the cost falls only
along a curved path that no straight probe follows. So x is displaced at random, and a few gradient
steps bring it back to the floor of the valley, with the step sizes of Barzilai and Borwein.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.point import largest_magnitude
from jaxopt_course.core.problem import Problem
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.products import dot, finite_part, positive_or
from jaxopt_course.verdict.minimum.findings import Site

# The displacements, as shares of each unknown's reach. No step is longer than the first.
SHARES = 1 / 4, -1 / 4, 1 / 16, -1 / 16
STEPS = 32  # After each displacement.


class _Descent(NamedTuple):
    samples: Array
    move: Array  # From the point to the last sample, in units of each unknown's reach.
    slope: Array  # The gradient there.
    size: Array  # Of the next step against it.
    is_lower: Array


def escape(problem: Problem, site: Site, level: Array, wanted: Array) -> tuple[Array, Array, Array]:
    """The last sample, whether it is below the `level`, and the number of samples."""
    point, watch = site.point, site.watch
    # By the Hessian's diagonal, a move of its reach changes the cost by its whole size.
    height = positive_or(jnp.abs(point.value) + watch.start_value - point.value, 1)
    reach = jnp.sqrt(height) / site.model.factor.scale
    reach = jnp.minimum(reach, jnp.maximum(largest_magnitude(watch.extent), jnp.min(reach)))

    def sample(now: _Descent) -> _Descent:
        attempt, k = (f(now.samples, jnp.int32(STEPS)) for f in (lax.div, lax.rem))
        share = lax.select_n(attempt, *(jnp.full_like(height, share) for share in SHARES))
        step = jnp.clip(-now.size * now.slope, -SHARES[0], SHARES[0])
        move = jnp.where(k == 0, share * generic_vector(reach), now.move + step)
        trial = problem.evaluate(problem.project(point.x + reach * move))
        slope = finite_part(reach * trial.gradient / height)
        change = slope - now.slope
        size = positive_or((k > 0) * jnp.abs(dot(step, change)) / dot(change, change), SHARES[0])
        is_lower = (trial.value < level) & (trial.value > -jnp.inf)
        return _Descent(now.samples + 1, move, slope, size, is_lower)

    def goes_on(now: _Descent) -> Array:
        return wanted & ~now.is_lower & (now.samples < len(SHARES) * STEPS)

    none = jnp.zeros_like(reach)
    end = lax.while_loop(
        goes_on, sample, _Descent(jnp.int32(0), none, none, height, jnp.bool(False))
    )
    return problem.project(point.x + reach * end.move), end.is_lower, end.samples
