"""MINPACK's fourteen test systems, each with its usual start.

They are from Moré, Garbow and Hillstrom, Testing Unconstrained Optimization Software (1981).
Three have more residuals than unknowns there, and their system is the gradient of half the sum
of squares.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

System = Callable[[Array], Array]


def stationary(residuals: System) -> System:
    return jax.grad(lambda x: jnp.sum(residuals(x) ** 2) / 2)


def rosenbrock(x: Array) -> Array:
    return jnp.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def powell_singular(x: Array) -> Array:
    a, b, c, d = x
    return jnp.stack([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def powell_badly_scaled(x: Array) -> Array:
    return jnp.stack([1e4 * x[0] * x[1] - 1, jnp.sum(jnp.exp(-x)) - 1.0001])


def wood(x: Array) -> Array:
    a, b, c, d = x
    valleys = [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c]
    return jnp.stack([*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])


def helical_valley(x: Array) -> Array:
    turns = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + jnp.where(x[0] < 0, 0.5, 0)
    return jnp.stack([10 * (x[2] - 10 * turns), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]])


def watson(x: Array) -> Array:
    powers = np.vander(np.arange(1, 30) / 29, x.size, increasing=True).astype(x.dtype)
    slope = powers[:, :-1] @ (jnp.arange(1, x.size) * x[1:])
    return jnp.append(slope - (powers @ x) ** 2 - 1, jnp.stack([x[0], x[1] - x[0] ** 2 - 1]))


def chebyquad(x: Array) -> Array:
    before, polynomial, rows = jnp.ones_like(x), 2 * x - 1, []
    for degree in range(1, x.size + 1):
        integral = 0 if degree % 2 else -1 / (degree**2 - 1)
        rows.append(jnp.mean(polynomial) - integral)
        before, polynomial = polynomial, 2 * (2 * x - 1) * polynomial - before
    return jnp.stack(rows)


def brown_almost_linear(x: Array) -> Array:
    return jnp.append(x[:-1] + jnp.sum(x) - (x.size + 1), jnp.prod(x) - 1)


def boundary_value(x: Array) -> Array:
    h, around = 1 / (x.size + 1), jnp.pad(x, 1)
    t = h * jnp.arange(1, x.size + 1, dtype=x.dtype)
    return 2 * x - around[:-2] - around[2:] + h**2 * (x + t + 1) ** 3 / 2


def integral_equation(x: Array) -> Array:
    h = 1 / (x.size + 1)
    t = h * jnp.arange(1, x.size + 1, dtype=x.dtype)
    kernel = jnp.minimum(t[:, None], t[None, :]) - jnp.outer(t, t)
    return x + h / 2 * kernel @ (x + t + 1) ** 3


def trigonometric(x: Array) -> Array:
    i = jnp.arange(1, x.size + 1)
    return x.size - jnp.sum(jnp.cos(x)) + i * (1 - jnp.cos(x)) - jnp.sin(x)


def variably_dimensioned(x: Array) -> Array:
    total = jnp.sum(jnp.arange(1, x.size + 1) * (x - 1))
    return jnp.append(x - 1, jnp.stack([total, total**2]))


def broyden_tridiagonal(x: Array) -> Array:
    around = jnp.pad(x, 1)
    return (3 - 2 * x) * x - around[:-2] - 2 * around[2:] + 1


def broyden_banded(x: Array) -> Array:
    band = sum(np.eye(x.size, k=k, dtype=x.dtype) for k in (-5, -4, -3, -2, -1, 1))
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


_GRID = np.arange(1, 11) / 11
SYSTEMS: dict[str, tuple[System, np.ndarray]] = {
    "rosenbrock": (rosenbrock, np.array([-1.2, 1])),
    "powell-singular": (powell_singular, np.array([3.0, -1, 0, 1])),
    "powell-badly-scaled": (powell_badly_scaled, np.array([0.0, 1])),
    "wood": (stationary(wood), np.array([-3.0, -1, -3, -1])),
    "helical-valley": (helical_valley, np.array([-1.0, 0, 0])),
    "watson": (stationary(watson), np.zeros(6)),
    "chebyquad": (chebyquad, np.arange(1, 8) / 8),
    "brown-almost-linear": (brown_almost_linear, np.full(10, 0.5)),
    "boundary-value": (boundary_value, _GRID * (_GRID - 1)),
    "integral-equation": (integral_equation, _GRID * (_GRID - 1)),
    "trigonometric": (trigonometric, np.full(10, 0.1)),
    "variably-dimensioned": (stationary(variably_dimensioned), 1 - np.arange(1, 11) / 10),
    "broyden-tridiagonal": (broyden_tridiagonal, np.full(10, -1.0)),
    "broyden-banded": (broyden_banded, np.full(10, -1.0)),
}
