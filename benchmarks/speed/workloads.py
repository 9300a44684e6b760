"""The timed problems, each with the test of whether an answer solves it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

import jaxopt_course as jc

ASKED = 1e-6  # The gradient that solvers are asked for.
SOLVED = 1e-5  # The gradient that counts as solved.
MAX_STEPS = 5_000

TIMES = np.linspace(-4, 4, 64)
PEAK_START = np.array([2.0, 0.0, 1.0, 0.5])


@dataclass(frozen=True)
class Workload:
    """A batch of problems. Each is `cost(x, item)` from `start(item)`, for one of `items`."""

    items: Array
    start: Callable[[Any], Any]
    cost: Callable[[Any, Array], Array]
    residuals: Callable[[Array, Array], Array] | None = None

    def flat_cost(self, x: Array, item: Array) -> Array:
        return self.cost(ravel_pytree(self.start(item))[1](x), item)

    def solved(self, x: Array, lowest: Array) -> Array:
        """Which flat answers count. A fit must reach the lowest cost that any solver found."""
        items = self.items[: len(x)]
        if self.residuals:
            return jax.vmap(self.flat_cost)(x, items) <= lowest[: len(x)] * (1 + 1e-8)
        return jnp.max(jnp.abs(jax.vmap(jax.grad(self.flat_cost))(x, items)), axis=1) < SOLVED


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


def unpacked(count: int) -> Workload:
    """Himmelblau's function, with `a, b = x` and `jnp.stack`."""

    def cost(x: Array, _: Array) -> Array:
        a, b = x
        return jnp.sum(jnp.stack([a**2 + b - 11, a + b**2 - 7]) ** 2)

    starts = np.random.default_rng(0).uniform(-5, 5, (count, 2))
    return Workload(jnp.asarray(starts), lambda x0: x0, cost)


def indexed(count: int) -> Workload:
    """Bradley-Terry ratings of six players from their shares of wins, with `x[indices]`."""
    first, second = np.triu_indices(6, 1)

    def cost(ratings: Array, wins: Array) -> Array:
        lead = ratings[first] - ratings[second]
        return jnp.sum(jnp.logaddexp(0, lead) - wins * lead) + jnp.sum(ratings**2) / 100

    wins = np.random.default_rng(0).uniform(0.05, 0.95, (count, len(first)))
    return Workload(jnp.asarray(wins), lambda _: np.zeros(6), cost)


def affine(count: int) -> Workload:
    """A robust affine map between 12 points, with a dict of parameters and a matrix product."""
    generator = np.random.default_rng(0)
    points = generator.normal(size=(12, 2))

    def cost(params: dict[str, Array], images: Array) -> Array:
        error = points @ params["matrix"] + params["shift"] - images
        return jnp.sum(jnp.sqrt(1 + error**2))

    images = points @ generator.normal(size=(count, 2, 2)) + generator.normal(size=(count, 12, 2))
    return Workload(
        jnp.asarray(images), lambda _: {"matrix": np.eye(2), "shift": np.zeros(2)}, cost
    )


WORKLOADS: dict[str, Callable[[int], Workload]] = {
    "rosenbrock-2": lambda count: rosenbrock(2, count),
    "rosenbrock-10": lambda count: rosenbrock(10, count),
    "peaks": peaks,
    "unpacked": unpacked,
    "indexed": indexed,
    "affine": affine,
}
