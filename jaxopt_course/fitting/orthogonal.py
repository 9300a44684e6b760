"""Errors in x: each residual is the distance from a datum to the model's curve.

Measure a move u of x, and the misfit e of y, each in units of its error. The datum is then the
origin, and its foot is the point of the curve that minimises e(u)² + |u|². That is a small problem
for each datum, so all are solved side by side, and the fit sees only the model's parameters.

With g = ∇e at the foot, the signed distance is that of the tangent there, (e − gᵀu)/√(1 + |g|²). It
is stationary in u, so one Newton step from the foot gives it three right derivatives. Its Jacobian
is what is left of ODRPACK's when the moves are eliminated (Boggs, Byrd and Schnabel).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.tolerances import HALF_DIGITS, NEGLIGIBLE, SETTLED
from jaxopt_course.linalg.factors.cholesky import inverse_factor
from jaxopt_course.tracing.jaxprs import Program

MOST_TRIALS = 100
# After a step has been halved, the next may be longer by this factor.
GROWTH = 1.25
# The least and the most that x is moved to find the model's domain, in units of its error.
FIRST_NUDGE, LAST_NUDGE = 0.01, 20

# From a move of each x, with a row for each datum and a column for each predictor, to each e.
Misfits = Callable[[Array], Array]


class Foot(NamedTuple):
    """The best point of the curve so far, for one datum."""

    move: Array
    square: Array  # Of its distance.
    inverse: Array  # Of the Hessian of half that square.
    newton: Array  # Newton's whole step.
    step: Array  # To the next trial.
    radius: Array  # The longest that a step may be.
    is_found: Array


def distances(
    misfits: Program, captured: list[Array], sizes: Array, heights: Array, eps: float
) -> Array:
    """`sizes` are those of x and `heights` those of y, in units of their errors."""
    frozen, sizes, heights = lax.stop_gradient((captured, sizes, heights))
    foot = _feet(partial(misfits, frozen), sizes, heights, eps)
    expand = partial(_with_slopes, partial(misfits, captured))

    e, g = expand(foot.move)
    gradient = e[:, None] * g + foot.move
    move = foot.move - jnp.sum(foot.inverse * gradient[:, None, :], axis=2)
    e, g = expand(move)
    to_tangent = (e - jnp.sum(g * move, axis=1)) * lax.rsqrt(1 + jnp.sum(g * g, axis=1))
    # At a corner of the curve no tangent is square to the datum.
    square = jnp.where(foot.is_found, 1, e * e + jnp.sum(move * move, axis=1))
    return jnp.where(foot.is_found, to_tangent, jnp.where(e < 0, -1, 1) * jnp.sqrt(square))


def _with_slopes(misfits: Misfits, move: Array) -> tuple[Array, Array]:
    """Each e depends on its own x alone, so one move of them all gives every slope."""

    def twice(shift: Array) -> tuple[Array, Array]:
        e = misfits(move + shift[None, :])
        return e, e

    return jax.jacfwd(twice, has_aux=True)(jnp.zeros_like(move[0]))[::-1]


def _feet(misfits: Misfits, sizes: Array, heights: Array, eps: float) -> Foot:
    """By Newton's method from the data, with a step that is halved until it comes nearer."""

    def advance(carry: tuple[Array, Array, Foot]) -> tuple[Array, Array, Foot]:
        trials, is_over, foot = carry
        move = foot.move + foot.step

        def slopes(shift: Array) -> tuple[Array, tuple[Array, Array]]:
            e, g = _with_slopes(misfits, move + shift[None, :])
            return g, (e, g)

        curvature, (e, g) = jax.jacfwd(slopes, has_aux=True)(jnp.zeros_like(move[0]))
        foot, ends = jax.vmap(partial(_after_trial, eps))(
            foot, is_over, e, g, curvature, sizes, heights
        )
        return trials + 1, ends, foot

    zeros, no = jnp.zeros_like(sizes), jnp.zeros(len(sizes), bool)
    endless = jnp.full_like(heights, jnp.inf)
    blank = Foot(zeros, endless, zeros[:, :, None] * zeros[:, None, :], zeros, zeros, endless, no)
    first = jnp.int32(0), no, blank
    foot = lax.while_loop(lambda c: (c[0] < MOST_TRIALS) & ~jnp.all(c[1]), advance, first)[2]
    # At the edge of the domain Newton's step may be tiny and yet lead out. Such a point is no foot,
    # and it steps back so that rounding cannot carry it over.
    is_found = foot.is_found & jnp.isfinite(misfits(foot.move + 2 * foot.newton))
    back = jnp.sign(foot.newton) * NEGLIGIBLE * eps * (sizes + jnp.abs(foot.move))
    return foot._replace(
        move=jnp.where(is_found[:, None], foot.move, foot.move - back),
        inverse=jnp.where(is_found[:, None, None], foot.inverse, 0),
        is_found=is_found,
    )


def _after_trial(
    eps: float,
    old: Foot,
    is_over: Array,
    e: Array,
    g: Array,
    curvature: Array,
    sizes: Array,
    height: Array,
) -> tuple[Foot, Array]:
    """One datum's foot, and whether its search is over."""
    move = old.move + old.step
    square, gradient = e * e + jnp.sum(move * move), e * g + move
    noise = SETTLED * eps * (height + jnp.sum(jnp.abs(g) * sizes))

    linear = jnp.eye(len(g), dtype=g.dtype) + jnp.outer(g, g)
    inverse, is_definite = _inverse(linear + e * curvature)
    inverse = jnp.where(is_definite, inverse, _inverse(linear)[0])
    newton = -jnp.sum(inverse * gradient[None, :], axis=1)
    decrease = -jnp.sum(newton * gradient)
    is_found = decrease <= HALF_DIGITS(eps) * square + noise**2
    is_exact = decrease <= eps * square + noise**2

    is_level = square <= old.square * (1 + SETTLED * eps) + noise * jnp.abs(e)
    is_nearer = ~is_over & jnp.isfinite(decrease) & is_level
    step = newton * jnp.fmin(old.radius / jnp.max(jnp.abs(newton)), 1)
    new = Foot(move, square, inverse, newton, step, GROWTH * old.radius, is_found)
    shorter = old._replace(step=old.step / 2, radius=jnp.max(jnp.abs(old.step)) / 2)
    foot = jax.tree.map(partial(jnp.where, is_nearer), new, shorter)
    is_stuck = jnp.all(jnp.abs(foot.step) <= eps * (sizes + jnp.abs(foot.move)))
    # A measured x may be at the edge of the model's domain or past it, so both sides are tried.
    is_outside, beside = (
        foot.square == jnp.inf,
        jnp.where(old.step == 0, FIRST_NUDGE, -2 * old.step),
    )
    foot = jax.tree.map(partial(jnp.where, is_outside), old._replace(step=beside), foot)
    is_stuck = jnp.where(is_outside, jnp.max(jnp.abs(beside)) > LAST_NUDGE, is_stuck)
    return foot, is_over | (is_nearer & is_exact) | is_stuck


def _inverse(matrix: Array) -> tuple[Array, Array]:
    """Also whether the matrix is definite."""
    if len(matrix) == 1:
        return 1 / matrix, matrix[0, 0] > 0
    root, pivot = inverse_factor(matrix)
    return jnp.sum(root[:, :, None] * root[:, None, :], axis=0), pivot > 0
