"""Whether a solution is isolated, and moves smoothly with the data.

That is so if the Jacobian J of its conditions F is regular. At a multiple root or a flat minimum
the computed J is seldom exactly singular, since z is a little off. So J is tested against F itself:
after one Newton step, J⁻¹ must turn the change in F over a short move back into that move. This
also exposes a J that is wrong.

The move has to be long enough to rise above the noise in F, and nothing says in advance how long
that is. So it starts at a few roundings of x, and each component grows past the error that was seen
in it (Rump's ε-inflation). Noise is soon left behind, while the error from a singular J grows with
the move. Each move follows the last error, which finds the worst direction as power iteration does.
Moves are compared only with errors in the same unknown, so the test does not depend on units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.conditions import Conditions, Factor, P
from jaxopt_course.core.point import largest_magnitude
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.tolerances import ROUNDINGS, STABLE, VANISHED
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.products import LinearMap

# A move grows to this many times its error, which is twice what the test asks for.
INFLATION = 2 / STABLE
# This many samples can take a move from `VANISHED` to one.
MOST_SAMPLES = 40
# No move goes beyond this multiple of x, or of one. A simulation may not end if it is sent far out.
FARTHEST = 64
# The first samples give Newton's step, F after that step, and the error of a generic move.
STEP, BASE, GENERIC = range(3)


class _Search(NamedTuple):
    samples: Array
    base: Array  # The z that the moves start from.
    at_base: Array  # F there.
    radius: Array  # The length of a move in each unknown.
    move: Array
    passes: Array  # Moves in a row whose error was small. The second is the reverse of the first.


def inverse_jacobian(conditions: Conditions[P], problem: P, z: Array) -> LinearMap:
    """The map from b to J⁻¹b, which is differentiable in b, z and the problem's data.

    It is NaN unless the solution is regular, except that it always takes zero to zero.
    """
    product, factor = conditions.linearize(problem, z)
    holds: Array | bool = True
    if conditions.needs_regularity_test:
        holds = is_regular(conditions, problem.frozen(), lax.stop_gradient(z), factor)

    def guarded(solve: LinearMap, b: Array) -> Array:
        return jnp.where(jnp.all(b == 0), 0, jnp.where(holds, solve(b), jnp.nan))

    return lambda b: lax.custom_linear_solve(
        product,
        b,
        lambda _, b: guarded(factor.solve, b),
        None if conditions.is_symmetric else lambda _, b: guarded(factor.solve_transposed, b),
        conditions.is_symmetric,
    )


def is_regular(conditions: Conditions[P], problem: P, z: Array, factor: Factor) -> Array:
    """Only x is moved and judged, since dependent constraints leave the multipliers open."""
    n = problem.size

    def within_bounds(z: Array) -> Array:
        return jnp.concatenate([problem.project(z[:n]), z[n:]])

    def sample(now: _Search) -> _Search:
        there = within_bounds(now.base + jnp.pad(now.move, (0, z.size - n)))
        value = conditions.residual(problem, there)
        at_base = select(now.samples == BASE, value, now.at_base)
        explained = factor.solve_roughly(value - at_base)
        error = jnp.where(now.samples >= GENERIC, (explained - (there - now.base))[:n], 0)

        passes = (now.samples > GENERIC) & (largest_magnitude(error / now.radius) <= STABLE)
        radius = _inflated(problem, now.radius, INFLATION * jnp.abs(error))
        move = select(passes, -now.move, _along(error / radius) * radius)
        return _Search(
            now.samples + 1,
            select(now.samples == STEP, within_bounds(now.base - explained), now.base),
            at_base,
            radius,
            jnp.where(now.samples == STEP, 0, move),
            jnp.where(passes, now.passes + 1, 0),
        )

    def goes_on(now: _Search) -> Array:
        is_near = largest_magnitude(now.radius) <= farthest
        return (now.passes < 2) & (now.samples < MOST_SAMPLES) & is_near

    x, zero = z[:n], jnp.int32(0)
    farthest = FARTHEST * jnp.maximum(largest_magnitude(x), 1)
    rounding = ROUNDINGS * problem.eps * jnp.abs(x)
    is_tiny = rounding < jnp.finfo(x.dtype).tiny / problem.eps
    radius = _inflated(problem, rounding, jnp.where(is_tiny, VANISHED(problem.eps), 0))
    start = _Search(zero, z, jnp.zeros_like(z), radius, jnp.zeros_like(x), zero)
    return lax.while_loop(goes_on, sample, start).passes == 2


def _inflated(problem: Problem, radius: Array, least: Array) -> Array:
    """Among very many unknowns, some would always be noisier than they have been so far. So there
    they share one radius."""
    radius = jnp.maximum(radius, least)
    return radius if problem.is_small else jnp.full_like(radius, largest_magnitude(radius))


def _along(error: Array) -> Array:
    """The error with a largest entry of one, or a generic direction if there is no error."""
    direction = jnp.where(jnp.any(error != 0), error, generic_vector(error))
    return direction / largest_magnitude(direction)
