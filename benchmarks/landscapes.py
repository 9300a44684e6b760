"""Costs with many minima, for NumPy or JAX, each with its box and its lowest value."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

HARTMANN_WEIGHTS = np.array([1, 1.2, 3, 3.2])
HARTMANN_RATES = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
HARTMANN_CENTRES = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)
SHEKEL_WIDTHS = np.array([1, 2, 2, 4, 4, 6, 3, 7, 5, 5]) / 10
SHEKEL_CENTRES = np.array(
    [
        [4, 1, 8, 6, 3, 2, 5, 8, 6, 7],
        [4, 1, 8, 6, 7, 9, 5, 1, 2, 3.6],
        [4, 1, 8, 6, 3, 2, 3, 8, 6, 7],
        [4, 1, 8, 6, 7, 9, 3, 1, 2, 3.6],
    ]
).T


class Landscape(NamedTuple):
    cost: Callable[[Any, Any], Any]  # Of x and the array module.
    bounds: np.ndarray
    minimum: float


def rastrigin(x: Any, xp: Any) -> Any:
    return xp.sum(x**2 + 10 - 10 * xp.cos(2 * np.pi * x))


def ackley(x: Any, xp: Any) -> Any:
    return (
        20
        + np.e
        - 20 * xp.exp(-0.2 * xp.sqrt(xp.mean(x**2)))
        - xp.exp(xp.mean(xp.cos(2 * np.pi * x)))
    )


def griewank(x: Any, xp: Any) -> Any:
    return 1 + xp.sum(x**2) / 4000 - xp.prod(xp.cos(x / np.sqrt(np.arange(1, len(x) + 1))))


def schwefel(x: Any, xp: Any) -> Any:
    return xp.sum(418.9828872724337 - x * xp.sin(xp.sqrt(xp.abs(x))))


def camel(x: Any, xp: Any) -> Any:
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2


def branin(x: Any, xp: Any) -> Any:
    a, b = x
    valley = b - 5.1 / (4 * np.pi**2) * a**2 + 5 / np.pi * a - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * xp.cos(a) + 10


def hartmann(x: Any, xp: Any) -> Any:
    return -xp.sum(
        HARTMANN_WEIGHTS
        * xp.exp(-xp.sum(HARTMANN_RATES * (x[None, :] - HARTMANN_CENTRES) ** 2, axis=1))
    )


def shekel(x: Any, xp: Any) -> Any:
    return -xp.sum(1 / (xp.sum((x[None, :] - SHEKEL_CENTRES) ** 2, axis=1) + SHEKEL_WIDTHS))


def shifted(cost: Callable[[Any, Any], Any], half_width: float, n: int) -> Landscape:
    """Schwefel's box moves with it, since lower minima lie just outside."""
    shift = np.random.default_rng(n).uniform(-0.4, 0.4, n) * half_width
    bounds = np.tile([-half_width, half_width], (n, 1)) + shift[:, None] * (cost is schwefel)
    return Landscape(lambda x, xp: cost(x - shift, xp), bounds, 0.0)


LANDSCAPES = {
    f"{cost.__name__}-{n}": shifted(cost, half_width, n)
    for cost, half_width in [(rastrigin, 5.12), (ackley, 32.768), (griewank, 600), (schwefel, 500)]
    for n in (2, 5, 10)
} | {
    "camel": Landscape(camel, np.array([[-3.0, 3], [-2, 2]]), -1.0316284535),
    "branin": Landscape(branin, np.array([[-5.0, 10], [0, 15]]), 0.3978873577),
    "hartmann-6": Landscape(hartmann, np.tile([0.0, 1], (6, 1)), -3.3223680114),
    "shekel": Landscape(shekel, np.tile([0.0, 10], (4, 1)), -10.5364098167),
}
