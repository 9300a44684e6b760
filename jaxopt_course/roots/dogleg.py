"""Powell's dogleg: Newton's step where the tangent can be trusted, and steepest descent before it.

With r = w·F and A = w·J·s, the tangent predicts the residual r + Ap after a step s·p. The step
follows a path of two legs, as far as the trust radius allows:

    from 0 to the Cauchy point   c = −(gᵀg / ‖Ag‖²)·g,  where g = Aᵀr,
    from c to Newton's point     n = −A⁻¹r.

The first leg needs no inverse, so a singular Jacobian does not stop it. The sizes s of the
unknowns and the weights w = 1 / (|J|·s + |F|) are renewed at each iterate, and take out the units
of both. An unknown that is on a bound takes no part in a leg that would carry it outside.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.method import SelfStarting, Start, State
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.tolerances import HALF_DIGITS
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.factors.square import factor_square, response, weights_for
from jaxopt_course.linalg.magnitudes import typical_magnitudes
from jaxopt_course.linalg.products import combine, dot, finite_part, norm, positive_or
from jaxopt_course.roots.damped import or_blind
from jaxopt_course.roots.equations import Equations, RootMethod

# The radius shrinks or grows when the residual falls by under or over these shares of the forecast.
POOR, GOOD = 0.1, 0.5


class Path(NamedTuple):
    """Each corner has two rows: a step p, and the change Ap that it should make."""

    cauchy: Array
    newton: Array
    end: Array  # Newton's point, unless a bound or a singular Jacobian has spoilt it.
    weights: Array
    sizes: Array


class Region(NamedTuple):
    path: Path
    radius: Array
    typical: Array  # The magnitudes of x at the start.
    forecast: Array  # The residual's norm that the tangent predicts at the trial.


@dataclass(frozen=True)
class Dogleg(RootMethod[Region], SelfStarting[Equations, Region]):
    def first_state(self, problem: Problem, start: Start) -> State[Region]:
        blank = start.point
        x, typical = blank.x, typical_magnitudes(blank.x)
        corner, zero = jnp.zeros((2, x.size), x.dtype), jnp.zeros((), x.dtype)
        path = Path(corner, corner, corner, jnp.ones_like(x), typical)
        return State(blank, x, False, Region(path, zero, typical, zero))

    def step(self, problem: Equations, state: State[Region], trial: Point) -> State[Region]:
        old, (path, radius, typical, forecast) = state.point, state.memory
        before, after = norm(path.weights * old.output), norm(path.weights * trial.output)
        ratio = jnp.where(trial.is_finite, (before - after) / jnp.abs(before - forecast), -jnp.inf)
        length = norm((trial.x - old.x) / path.sizes)
        accepted = old.is_blank | self.accepts(ratio)

        point = select(accepted, trial, old)
        sizes = jnp.maximum(typical, jnp.abs(point.x))
        path = lax.cond(accepted, lambda: _path(problem, trial, sizes), lambda: path)
        radius = jnp.where(old.is_blank, _first_radius(path), _next_radius(radius, length, ratio))
        radius, (step, change) = self.propose(path, radius, accepted)
        region = Region(path, radius, typical, norm(path.weights * point.output + change))
        return State(point, point.x + sizes * step, accepted, region)

    def accepts(self, ratio: Array) -> Array:
        return ratio > 0

    def propose(self, path: Path, radius: Array, accepted: Array) -> tuple[Array, Array]:
        """The radius, and the point at which the path leaves the region or else ends."""
        c, leg = path.cauchy, path.end - path.cauchy
        leg = leg / positive_or(norm(leg[0]), 1)
        # The positive root t of ‖c + t·leg‖ = radius.
        overlap = dot(c[0], leg[0])
        t = jnp.sqrt(overlap**2 + radius**2 - dot(c[0], c[0])) - overlap
        edge = jnp.where(norm(c[0]) >= radius, within(c, radius), c + t * leg)
        return radius, jnp.where(norm(path.end[0]) <= radius, path.end, edge)


def within(corner: Array, radius: Array) -> Array:
    return corner * jnp.minimum(1, radius / positive_or(norm(corner[0]), 1))


def _path(equations: Equations, point: Point, sizes: Array) -> Path:
    x, jacobian = point.x, equations.jacobian(point.x)
    factor = factor_square(jacobian, typical_magnitudes(x), equations.eps, sizes)
    weights = weights_for(response(jacobian, sizes) + jnp.abs(point.output))
    r = weights * point.output

    def corner(step: Array) -> Array:
        step = jnp.where(equations.is_free(x, -step), step, 0)
        return jnp.stack([step / sizes, weights * dot(jacobian, step)])

    g = sizes * combine(weights * r, jacobian)
    g = jnp.where(equations.is_free(x, g), g, 0)
    curvature = norm(weights * dot(jacobian, sizes * g))
    cauchy = corner(finite_part(-((norm(g) / curvature) ** 2) * g * sizes))
    newton = corner(or_blind(-factor.solve(point.output), sizes))

    # If Newton's point is the worse of the two, the second leg ends where it is lowest.
    rest, leg = r + cauchy[1], newton - cauchy
    lowest = jnp.clip(finite_part(-dot(rest, leg[1]) / dot(leg[1], leg[1])), 0, 1)
    is_spoilt = norm(r + newton[1]) > norm(rest)
    end = jnp.where(is_spoilt, cauchy + lowest * leg, newton)
    return Path(cauchy, newton, end, weights, sizes)


def _first_radius(path: Path) -> Array:
    """Each unknown may change by its size, or by as much as it takes to change F measurably."""
    least = HALF_DIGITS(jnp.finfo(path.sizes.dtype).eps) * norm(path.newton[0])
    return jnp.maximum(path.sizes.size**0.5, least)


def _next_radius(radius: Array, length: Array, ratio: Array) -> Array:
    kept = jnp.where(ratio > GOOD, jnp.maximum(radius, 2 * length), radius)
    return jnp.where(ratio > POOR, kept, jnp.minimum(length, radius) / 2)
