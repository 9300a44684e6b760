"""For each family: the call whose solution is at d = 0, and the closed forms that go with it.

Every problem has one solution only. Each call has a parameter `tilt`, which is zero, and which
moves the solution. The closed forms are in NumPy and in terms of u.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

import jaxopt_course as jc
from benchmarks.known_answers.instances import ROWS, UNKNOWNS, Instance

FIRST, SECOND = np.eye(UNKNOWNS)[:2]
# The bounds on d. The first unknown ends on its lower bound, and the second on its upper.
LOWER, UPPER = np.array([0, -np.inf, -3, -np.inf]), np.array([np.inf, 0, 3, np.inf])


class Known(NamedTuple):
    sensitivity: np.ndarray | None  # The Jacobian of u in the tilt. None if it may be NaN.
    covariance: np.ndarray | None = None


class Family(NamedTuple):
    solve: Callable[[Instance, Array], jc.Result]
    known: Callable[[Instance], Known]
    adapt: Callable[[Instance], Instance] = lambda p: p


def _distance(p: Instance, x: Array) -> Array:
    return p.u(x) - p.answer


def _convex_cost(p: Instance, slope: Array) -> Callable[[Array], Array]:
    """It is not quadratic. At the answer it has this slope, and `_hessian`."""

    def cost(x: Array) -> Array:
        d = _distance(p, x)
        bowl = d @ p.curvature @ d / 2 + jnp.sum(jnp.sqrt(1 + (p.mixing @ d) ** 2))
        return p.cost_unit * (bowl + slope @ d + p.cost_offset)

    return cost


def _hessian(p: Instance) -> np.ndarray:
    return p.curvature + p.mixing.T @ p.mixing


def _inverse_along(hessian: np.ndarray, *held: np.ndarray) -> np.ndarray:
    """The inverse of the Hessian among the directions that the held rows leave free."""
    free = scipy.linalg.null_space(np.array(held)) if held else np.eye(len(hessian))
    return free @ np.linalg.solve(free.T @ hessian @ free, free.T)


def _minimum(p: Instance, *held: np.ndarray) -> Known:
    """The covariance ignores the rows that are held, which are bounds."""
    return Known(-_inverse_along(_hessian(p), *held), np.linalg.inv(_hessian(p)) / p.cost_unit)


def _box(p: Instance, lower: Any = LOWER, upper: Any = UPPER) -> jc.Bounds:
    return jc.Bounds(p.x(p.answer + lower), p.x(p.answer + upper))


def plain(p: Instance, tilt: Array) -> jc.Result:
    return jc.minimize(_convex_cost(p, tilt), p.x(p.start), errors=True)


def bounded(p: Instance, tilt: Array) -> jc.Result:
    cost = _convex_cost(p, tilt + p.forces[0] * FIRST - p.forces[1] * SECOND)
    return jc.minimize(cost, p.x(p.start), bounds=_box(p), errors=True)


def constrained(p: Instance, tilt: Array) -> jc.Result:
    """A plane and a ball hold the answer, and a half-space does not."""
    _, plane, ball, loose = p.rows

    def eq(x: Array) -> Array:
        return p.row_unit[0] * (plane @ _distance(p, x))

    def ineq(x: Array) -> Array:
        d = _distance(p, x)
        return p.row_unit[1:3] * jnp.stack([ball @ d - d @ d / 8, 1 + loose @ d])

    cost = _convex_cost(p, tilt + p.noise[0] * plane + p.forces[0] * ball)
    return jc.minimize(cost, p.x(p.start), eq=eq, ineq=ineq, errors=True)


def _of_constrained(p: Instance) -> Known:
    """The covariance ignores the ball."""
    inverse = _inverse_along(_hessian(p) + p.forces[0] / 4 * np.eye(UNKNOWNS), *p.rows[1:3])
    return Known(-inverse, _inverse_along(_hessian(p), p.rows[1]) / p.cost_unit)


def _for_penalty(p: Instance) -> Instance:
    """The first two unknowns have a penalty, and so no offset. The first of them ends at zero."""
    return p._replace(answer=p.answer * (1 - FIRST), offset=p.offset * (1 - FIRST - SECOND))


def penalised(p: Instance, tilt: Array) -> jc.Result:
    weights = p.forces[0] * FIRST + p.forces[1] * SECOND
    subgradient = jnp.where(p.answer == 0, jnp.tanh(p.noise[:UNKNOWNS]) / 2, jnp.sign(p.answer))
    cost = _convex_cost(p, tilt - weights * subgradient)
    return jc.minimize(cost, p.x(p.start), penalty=jc.L1(p.cost_unit * weights / p.unit))


def _of_penalised(p: Instance) -> Known:
    return Known(-_inverse_along(_hessian(p), FIRST, *[SECOND] * int(p.answer[1] == 0)))


def projected(p: Instance, tilt: Array) -> jc.Result:
    """The set is a half-space, whose nearest point has a formula in any units."""
    normal = p.rows[1] / p.unit

    def nearest(x: Array) -> Array:
        return x - jnp.minimum(p.rows[1] @ _distance(p, x), 0) / (normal @ normal) * normal

    cost = _convex_cost(p, tilt + p.forces[0] * p.rows[1])
    return jc.minimize(cost, p.x(p.start), projection=nearest)


def kinks(p: Instance, tilt: Array) -> jc.Result:
    """Least absolute deviations. As many residuals vanish as there are unknowns."""
    others = p.design[UNKNOWNS:]
    misses = p.forces[UNKNOWNS:] * jnp.sign(p.noise[UNKNOWNS:])
    slope = tilt - jnp.tanh(p.noise[:UNKNOWNS]) / 2 @ p.mixing - jnp.sign(misses) @ others / 8

    def cost(x: Array) -> Array:
        d = _distance(p, x)
        total = jnp.sum(jnp.abs(p.mixing @ d)) + jnp.sum(jnp.abs(others @ d + misses)) / 8
        return p.cost_unit * (total + slope @ d + p.cost_offset)

    return jc.minimize(cost, p.x(p.start))


def _scatter(p: Instance, push: Any) -> Any:
    """Residuals at the answer, whose product with the design is `push`."""
    xp = np if isinstance(p.design, np.ndarray) else jnp
    excess = xp.linalg.solve(p.design.T @ p.design, p.design.T @ p.noise / 10 - push)
    return p.noise / 10 - p.design @ excess


def _fit(p: Instance, tilt: Array, push: Array, **options: Any) -> jc.Result:
    """The offset of the cost is a baseline under the data."""

    def model(design: Array, *x: Array) -> Array:
        d = _distance(p, jnp.stack(x))
        return p.row_unit * (design @ (d + jnp.tanh(d)) + p.cost_offset / 10)

    y = p.row_unit * (p.cost_offset / 10 - _scatter(p, push) + p.design @ tilt)
    return jc.curve_fit(model, p.design, y, p.x(p.start), sigma=p.row_unit, **options)


def _of_fit(p: Instance, push: np.ndarray, *held: np.ndarray) -> Known:
    gram, scatter = p.design.T @ p.design, _scatter(p, push)
    variance = scatter @ scatter / (ROWS - UNKNOWNS)
    return Known(_inverse_along(4 * gram, *held) @ (2 * gram), variance * np.linalg.inv(4 * gram))


def _on_bounds(p: Instance) -> Any:
    return (p.forces[0] * FIRST - p.forces[1] * SECOND) / 10


def _skew_definite(p: Instance) -> Any:
    return p.curvature + p.mixing - p.mixing.T


def root(p: Instance, tilt: Array) -> jc.Result:
    def equations(x: Array) -> Array:
        u, d = p.u(x), _distance(p, x)
        left = _skew_definite(p) @ u + u**3 / 4 + jnp.tanh(d) + tilt
        return p.row_unit[:UNKNOWNS] * (left - _skew_definite(p) @ p.answer - p.answer**3 / 4)

    return jc.root(equations, p.x(p.start))


def _of_root(p: Instance) -> Known:
    return Known(-np.linalg.inv(_skew_definite(p) + np.diag(1 + 3 * p.answer**2 / 4)))


def fixed_point(p: Instance, tilt: Array) -> jc.Result:
    def contraction(x: Array) -> Array:
        return p.x(p.answer + 0.45 * p.mixing @ (jnp.tanh(p.u(x)) - jnp.tanh(p.answer)) + tilt)

    return jc.fixed_point(contraction, p.x(p.start))


def _of_fixed_point(p: Instance) -> Known:
    return Known(np.linalg.inv(np.eye(UNKNOWNS) - 0.45 * p.mixing / np.cosh(p.answer) ** 2))


def _linear_rows(p: Instance, room: Array) -> dict[str, Any]:
    """An equality, and then inequalities with this much `room`. The first unknown is bounded."""
    order = np.array([1, 2, 3, 0])
    matrix = p.row_unit[:UNKNOWNS, None] * p.rows[order] / p.unit[None, :]
    right = matrix @ p.x(p.answer) + p.row_unit[:UNKNOWNS] * room[order]
    bounds = _box(p, np.array([0, -3, -np.inf, -np.inf]), np.array([np.inf, 3, np.inf, np.inf]))
    parts = {"A_eq": matrix[:1], "b_eq": right[:1], "A_ub": matrix[1:], "b_ub": right[1:]}
    return parts | {"bounds": bounds}


def linprog(p: Instance, tilt: Array, method: str) -> jc.Result:
    """The tilt moves the rows. The bound and the last three of them meet at the answer."""
    slope = p.forces[0] * FIRST + p.noise[1] * p.rows[1] - p.forces[2:4] @ p.rows[2:]
    return jc.linprog(p.cost_unit * slope / p.unit, **_linear_rows(p, tilt + FIRST), method=method)


def _of_linprog(p: Instance) -> Known:
    return Known(np.linalg.inv(np.vstack([FIRST, p.rows[1:]])) * (1 - FIRST))


def quadprog(p: Instance, tilt: Array, method: str) -> jc.Result:
    slope = tilt + p.forces[0] * FIRST + p.noise[1] * p.rows[1] - p.forces[2] * p.rows[2]
    P = p.cost_unit * p.curvature / jnp.outer(p.unit, p.unit)
    q = p.cost_unit * slope / p.unit - P @ p.x(p.answer)
    return jc.quadprog(P, q, **_linear_rows(p, jnp.array([1, 0, 0, 1], q.dtype)), method=method)


def _of_quadprog(p: Instance) -> Known:
    return Known(-_inverse_along(p.curvature, FIRST, *p.rows[1:3]))


FAMILIES = {
    "plain": Family(plain, _minimum),
    "bounded": Family(bounded, lambda p: _minimum(p, FIRST, SECOND)),
    "constrained": Family(constrained, _of_constrained),
    "penalised": Family(penalised, _of_penalised, _for_penalty),
    "projected": Family(projected, lambda p: Known(-_inverse_along(_hessian(p), p.rows[1]))),
    "kinks": Family(kinks, lambda p: Known(None)),
    "fit": Family(lambda p, tilt: _fit(p, tilt, 0 * FIRST), lambda p: _of_fit(p, 0 * FIRST)),
    "bounded-fit": Family(
        lambda p, tilt: _fit(p, tilt, _on_bounds(p), bounds=_box(p)),
        lambda p: _of_fit(p, _on_bounds(p), FIRST, SECOND),
    ),
    "root": Family(root, _of_root),
    "fixed-point": Family(fixed_point, _of_fixed_point),
    "linprog": Family(partial(linprog, method="simplex"), _of_linprog),
    "linprog-interior": Family(partial(linprog, method="interior-point"), _of_linprog),
    "quadprog": Family(partial(quadprog, method="interior-point"), _of_quadprog),
    "quadprog-active-set": Family(partial(quadprog, method="active-set"), _of_quadprog),
}
