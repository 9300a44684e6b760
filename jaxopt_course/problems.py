"""Standard test functions, with their usual starts and their minima.

Most are from Moré, Garbow and Hillstrom, "Testing unconstrained optimization software" (1981).
Each is a `Problem` that can be called as a cost:

    >>> import jaxopt_course as jc
    >>> problem = jc.problems.rosenbrock
    >>> bool(jc.minimize(problem, problem.start).success)
    True
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

__all__ = [
    "Problem",
    "beale",
    "chain",
    "helical_valley",
    "himmelblau",
    "powell_singular",
    "quadratic",
    "rosenbrock",
    "wood",
]


@dataclass(frozen=True, eq=False)
class Problem:
    """A test function.

    Attributes:
        fun: The cost.
        start: The usual start.
        minimizers: The global minimizers, one to a row.
        minimum: The cost at each of them.
        residuals: For a sum of squares, the function whose squares add up to `fun`.
    """

    fun: Callable[[Array], Array]
    start: np.ndarray
    minimizers: np.ndarray
    minimum: float = 0.0
    residuals: Callable[[Array], Array] | None = None

    def __call__(self, x: Array) -> Array:
        return self.fun(jnp.asarray(x))


def _constant(values: list) -> np.ndarray:
    array = np.array(values, dtype=float)
    array.setflags(write=False)
    return array


def _sum_of_squares(residuals: Callable[[Array], Array], start: list, minimizers: list) -> Problem:
    def fun(x: Array) -> Array:
        return jnp.sum(residuals(x) ** 2)

    return Problem(fun, _constant(start), _constant(minimizers), residuals=residuals)


def _quadratic(x: Array) -> Array:
    """½xᵀHx + gᵀx, with H = [[6, 4], [4, 6]] and g = (−50, −50)."""
    return 3 * x[0] ** 2 + 4 * x[0] * x[1] + 3 * x[1] ** 2 - 50 * (x[0] + x[1])


def _rosenbrock(x: Array) -> Array:
    """A curved valley. It takes any length of x from two up, and is least at all ones."""
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _rosenbrock_residuals(x: Array) -> Array:
    return jnp.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])


def _chain(x: Array) -> Array:
    """½Σwᵢ(xᵢ − 1)² + Σ(xᵢ₊₁ − xᵢ)⁴ with w from 1 to 1000. It takes any length of x."""
    weights = np.logspace(0, 3, x.size).astype(x.dtype)
    return jnp.sum(weights * (x - 1) ** 2) / 2 + jnp.sum((x[1:] - x[:-1]) ** 4)


def _himmelblau(x: Array) -> Array:
    """Four minima, four saddles and a maximum."""
    return jnp.stack([x[0] ** 2 + x[1] - 11, x[0] + x[1] ** 2 - 7])


def _beale(x: Array) -> Array:
    a, b = x
    return jnp.stack([1.5 - a * (1 - b), 2.25 - a * (1 - b**2), 2.625 - a * (1 - b**3)])


def _helical_valley(x: Array) -> Array:
    a, b, c = x
    turns = jnp.arctan2(-a, b) / (2 * jnp.pi) + 0.25  # The cut is along a = 0, b < 0.
    return jnp.stack([10 * (c - 10 * turns), 10 * (jnp.hypot(a, b) - 1), c])


def _powell_singular(x: Array) -> Array:
    """The Hessian is singular at the minimum, so no method converges fast."""
    a, b, c, d = x
    return jnp.stack([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def _wood(x: Array) -> Array:
    a, b, c, d = x
    valleys = [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c]
    return jnp.stack([*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])


quadratic = Problem(_quadratic, _constant([0, 14]), _constant([[5, 5]]), minimum=-250.0)
rosenbrock = Problem(
    _rosenbrock, _constant([-1.2, 1]), _constant([[1, 1]]), residuals=_rosenbrock_residuals
)
chain = Problem(_chain, _constant([0] * 10), _constant([[1] * 10]))
himmelblau = _sum_of_squares(
    _himmelblau,
    [1, 1],
    [
        [3, 2],
        [-2.805118086952745, 3.131312518250573],
        [-3.779310253377747, -3.283185991286170],
        [3.584428340330492, -1.848126526964404],
    ],
)
beale = _sum_of_squares(_beale, [1, 1], [[3, 0.5]])
helical_valley = _sum_of_squares(_helical_valley, [-1, 0, 0], [[1, 0, 0]])
powell_singular = _sum_of_squares(_powell_singular, [3, -1, 0, 1], [[0, 0, 0, 0]])
wood = _sum_of_squares(_wood, [-3, -1, -3, -1], [[1, 1, 1, 1]])
