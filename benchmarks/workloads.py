"""The timed problems, each with the test of whether an answer solves it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxopt_course as jc

ASKED = 1e-6  # The gradient that solvers are asked for.
SOLVED = 1e-5  # The gradient that counts as solved.

TIMES = np.linspace(-4, 4, 64)
PEAK_START = np.array([2.0, 0.0, 1.0, 0.5])


@dataclass(frozen=True)
class Workload:
    """A batch of problems. Each is `cost(x, item)` from `start(item)`, for one of `items`."""

    items: Array
    start: Callable[[Any], Any]
    cost: Callable[[Array, Array], Array]
    residuals: Callable[[Array, Array], Array] | None = None

    def solved(self, x: Array, lowest: Array) -> Array:
        """Which answers count. A fit must reach the lowest cost that any solver found."""
        items = self.items[: len(x)]
        if self.residuals:
            return jax.vmap(self.cost)(x, items) <= lowest[: len(x)] * (1 + 1e-8)
        return jnp.max(jnp.abs(jax.vmap(jax.grad(self.cost))(x, items)), axis=1) < SOLVED


def rosenbrock(unknowns: int, count: int) -> Workload:
    starts = np.random.default_rng(0).uniform(-2, 2, (count, unknowns))
    return Workload(jnp.asarray(starts), lambda x0: x0, lambda x, _: jc.problems.rosenbrock(x))


def peaks(count: int) -> Workload:
    def model(p: Array) -> Array:
        return p[0] * jnp.exp(-((TIMES - p[1]) ** 2) / (2 * p[2] ** 2)) + p[3]

    def residuals(p: Array, y: Array) -> Array:
        return model(p) - y

    generator = np.random.default_rng(0)
    truth = generator.uniform([1, -1, 0.5, 0], [5, 1, 1.5, 1], (count, 4))
    data = jax.vmap(model)(truth) + generator.normal(0, 0.05, (count, len(TIMES)))
    return Workload(
        data, lambda _: PEAK_START, lambda p, y: jnp.sum(residuals(p, y) ** 2) / 2, residuals
    )


WORKLOADS: dict[str, Callable[[int], Workload]] = {
    "rosenbrock-2": lambda count: rosenbrock(2, count),
    "rosenbrock-10": lambda count: rosenbrock(10, count),
    "peaks": peaks,
}
