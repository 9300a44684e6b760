"""The timed problems, each with the test of whether an answer solves it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

import jaxopt_course as jc

ASKED = 1e-6  # The gradient that solvers are asked for.
SOLVED = 1e-5  # The gradient that counts as solved.
MAX_STEPS = 5_000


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


def fits(
    model: Callable[[Array], Array], low: list, high: list, start: list, count: int
) -> Workload:
    """Noisy data from parameters between `low` and `high`."""
    generator = np.random.default_rng(0)
    data = jax.vmap(model)(generator.uniform(low, high, (count, len(low))))
    data += generator.normal(0, 0.05, data.shape)

    def residuals(p: Array, y: Array) -> Array:
        return model(p) - y

    def cost(p: Array, y: Array) -> Array:
        return jnp.sum(residuals(p, y) ** 2) / 2

    return Workload(data, lambda _: np.array(start, float), cost, residuals)


def peak(t: np.ndarray, height: Array, centre: Array, width: Array) -> Array:
    return height * jnp.exp(-((t - centre) ** 2) / (2 * width**2))


def peaks(count: int, points: int = 64) -> Workload:
    t = np.linspace(-4, 4, points)
    sides = [1, -1, 0.5, 0], [5, 1, 1.5, 1]
    return fits(lambda p: peak(t, *p[:3]) + p[3], *sides, [2, 0, 1, 0.5], count)


def damped_sine(count: int) -> Workload:
    t = np.linspace(0, 5, 100)

    def model(p: Array) -> Array:
        return p[0] * jnp.exp(-p[1] * t) * jnp.cos(p[2] * t + p[3]) + p[4]

    sides = [1, 0.2, 2.7, -0.5, 0], [3, 0.6, 3.3, 0.5, 1]
    return fits(model, *sides, [2, 0.4, 3, 0, 0.5], count)


def power_law(count: int) -> Workload:
    t = np.linspace(0.5, 10, 64)
    return fits(lambda p: p[0] * t ** p[1] + p[2], [1, 0.5, 0], [3, 1.5, 1], [2, 1, 0.5], count)


def edge(count: int) -> Workload:
    t = np.linspace(-4, 4, 64)

    def model(p: Array) -> Array:
        return p[0] * jax.scipy.special.erf((t - p[1]) / p[2]) + p[3]

    return fits(model, [1, -1, 0.5, 0], [5, 1, 1.5, 1], [2, 0, 1, 0.5], count)


def four_peaks(count: int) -> Workload:
    """12 parameters and 200 points."""
    t, middle = np.linspace(-8, 8, 200), np.ravel([[3, c, 0.8] for c in (-6, -2, 2, 6)])
    spread = np.tile([1, 0.5, 0.2], 4)

    def model(p: Array) -> Array:
        return sum(peak(t, *p[i : i + 3]) for i in range(0, 12, 3))

    return fits(model, middle - spread, middle + spread, middle, count)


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


def mixture(count: int) -> Workload:
    """The likelihood of 200 events from two normal distributions, in 5 unknowns."""
    generator = np.random.default_rng(0)
    events = np.concatenate([generator.normal(-1.5, 0.7, 80), generator.normal(1.5, 1, 120)])

    def cost(p: Array, _: Array) -> Array:
        parts = [
            jax.nn.log_sigmoid(odds) - log_width - ((events - mean) * jnp.exp(-log_width)) ** 2 / 2
            for odds, mean, log_width in ((p[0], p[1], p[2]), (-p[0], p[3], p[4]))
        ]
        return -jnp.sum(jnp.logaddexp(*parts))

    starts = np.array([0, -1, 0, 1, 0]) + generator.uniform(-0.5, 0.5, (count, 5))
    return Workload(jnp.asarray(starts), lambda x0: x0, cost)


def softmax(count: int) -> Workload:
    """Regression with a ridge on 300 rows of 8 features, into 4 classes."""
    generator = np.random.default_rng(0)
    features = generator.normal(size=(300, 8))
    scores = features @ generator.normal(size=(8, 4)) + generator.gumbel(size=(300, 4))
    targets = np.eye(4)[scores.argmax(axis=1)]

    def cost(x: Array, _: Array) -> Array:
        fit = jnp.sum(targets * jax.nn.log_softmax(features @ x.reshape(8, 4)))
        return x @ x / 200 - fit / 300

    return Workload(jnp.asarray(generator.normal(size=(count, 32))), lambda x0: x0, cost)


def atoms(count: int) -> Workload:
    """13 Lennard-Jones atoms from shaken lattices. They can be moved and turned as a whole."""
    first, second = np.triu_indices(13, 1)
    lattice = 1.15 * np.array(list(np.ndindex(3, 3, 2)))[:13].ravel()

    def cost(x: Array, _: Array) -> Array:
        places = x.reshape(13, 3)
        attraction = jnp.sum((places[first] - places[second]) ** 2, axis=1) ** -3
        return 4 * jnp.sum(attraction**2 - attraction)

    starts = lattice + np.random.default_rng(0).uniform(-0.15, 0.15, (count, 39))
    return Workload(jnp.asarray(starts), lambda x0: x0, cost)


def predators(count: int) -> Workload:
    """The four rates of the Lotka-Volterra equations, through 40 midpoint steps."""

    def model(p: Array) -> Array:
        def rate(y: Array) -> Array:
            return y * jnp.stack([p[0] - p[1] * y[1], p[2] * y[0] - p[3]])

        def step(y: Array, _: None) -> tuple[Array, Array]:
            y += 0.1 * rate(y + 0.05 * rate(y))
            return y, y

        return lax.scan(step, jnp.array([2.0, 1.0]), length=40)[1].ravel()

    return fits(model, [0.8] * 4, [1.2] * 4, [1] * 4, count)


WORKLOADS: dict[str, Callable[[int], Workload]] = {
    "rosenbrock-2": lambda count: rosenbrock(2, count),
    "rosenbrock-10": lambda count: rosenbrock(10, count),
    "peaks": peaks,
    "unpacked": unpacked,
    "indexed": indexed,
    "affine": affine,
    "damped-sine": damped_sine,
    "power-law": power_law,
    "edge": edge,
    # These take longer, so a batch has fewer problems.
    "mixture": lambda count: mixture(count // 4),
    "ode": lambda count: predators(count // 8),
    "four-peaks": lambda count: four_peaks(count // 8),
    "peaks-1000": lambda count: peaks(count // 8, 1000),
    "softmax": lambda count: softmax(count // 16),
    "atoms": lambda count: atoms(count // 16),
}
