"""Evaluations that `fixed_point` takes on maps from practice, with and without acceleration.

    python -m benchmarks.fixed_points [--float32] [--maps sinkhorn ...]

Both methods run to the rounding floor, and each count includes the 20 evaluations of the verdict.
"""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

import jaxopt_course as jc
from benchmarks.report import print_setting, print_table

Problem = tuple[Callable[[Any], Any], Any]


def array(values: Any) -> Array:
    """In the default dtype."""
    return jnp.asarray(values, float)


def linear(random: np.random.Generator) -> Problem:
    rates, shift = array(np.linspace(0, 0.999, 1000)), array(random.normal(size=1000))
    return lambda x: rates * x + shift, jnp.zeros(1000)


def neighbours(u: Array, mode: str = "constant") -> Array:
    around = jnp.pad(u, 1, mode)
    return jnp.stack([around[:-2, 1:-1], around[2:, 1:-1], around[1:-1, :-2], around[1:-1, 2:]])


def jacobi_poisson(random: np.random.Generator) -> Problem:
    load = array(random.uniform(size=(40, 40))) / 41**2
    return lambda u: (neighbours(u).sum(0) + load) / 4, jnp.zeros((40, 40))


def jacobi_bratu(random: np.random.Generator) -> Problem:
    return lambda u: (neighbours(u).sum(0) + 5 * jnp.exp(u) / 41**2) / 4, jnp.zeros((40, 40))


def bellman_random(random: np.random.Generator) -> Problem:
    moves = array(random.dirichlet(np.full(100, 0.03), (4, 100)))
    rewards = array(random.normal(size=(4, 100)))
    return lambda v: jnp.max(rewards + 0.99 * moves @ v, axis=0), jnp.zeros(100)


def bellman_grid(random: np.random.Generator) -> Problem:
    rewards = jnp.zeros((15, 15)).at[3, 4].set(1)

    def backup(v: Array) -> Array:
        ahead = neighbours(v, "edge")
        return rewards + 0.99 * (0.8 * ahead.max(0) + 0.2 * ahead.mean(0))

    return backup, jnp.zeros((15, 15))


def em_mixture(random: np.random.Generator) -> Problem:
    y = array(np.r_[random.normal(0, 1, 600), random.normal(1.8, 1, 400)])[:, None]

    def update(p: dict[str, Array]) -> dict[str, Array]:
        weight, mean, variance = (p[name][None] for name in ("weight", "mean", "variance"))
        shares = jax.nn.softmax(
            jnp.log(weight / jnp.sqrt(variance)) - (y - mean) ** 2 / variance / 2
        )
        counts = shares.sum(0)
        mean = (shares * y).sum(0) / counts
        variance = (shares * (y - mean[None]) ** 2).sum(0) / counts
        return {"weight": counts / len(y), "mean": mean, "variance": variance}

    return update, {"weight": array([0.5, 0.5]), "mean": array([-1, 3]), "variance": jnp.ones(2)}


def sinkhorn(random: np.random.Generator) -> Problem:
    here, there = random.uniform(size=(2, 60, 2))
    cost = array(np.sum((here[:, None] - there[None]) ** 2, axis=-1) / 0.003)

    def update(f: Array) -> Array:
        g = -logsumexp(f[:, None] - cost, axis=0)
        return -logsumexp(g[None] - cost, axis=1)

    return update, jnp.zeros(60)


def pagerank(random: np.random.Generator) -> Problem:
    n = 300
    targets = (np.arange(n)[:, None] + random.integers(-5, 6, (n, 3))) % n
    return lambda x: jnp.full(n, 0.01 / n).at[targets].add(0.33 * x[:, None]), jnp.full(n, 1 / n)


def tanh_layer(random: np.random.Generator) -> Problem:
    weights = array(random.normal(size=(200, 200)) * 0.9 / 200**0.5)
    drive = array(0.05 * random.normal(size=200))
    return lambda z: jnp.tanh(weights @ z + drive), jnp.zeros(200)


MAPS = {
    make.__name__: make
    for make in (
        *(linear, jacobi_poisson, jacobi_bratu, bellman_random, bellman_grid),
        *(em_mixture, sinkhorn, pagerank, tanh_layer),
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--maps", nargs="+", choices=MAPS, default=list(MAPS))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    print_setting()
    rows = []
    for name in options.maps:
        fun, x0 = MAPS[name](np.random.default_rng(options.seed))
        plain = jc.fixed_point(fun, x0, method="iteration", max_steps=100_000)
        quick = jc.fixed_point(fun, x0)
        cells = (
            f"{result.nfev} ({result.optimality:.0e}{'' if result.success else ', failed'})"
            for result in (plain, quick)
        )
        rows.append([name, *cells, f"{plain.nfev / quick.nfev:.1f}"])
    print_table(["Map", "iteration (residual)", "anderson (residual)", "Ratio"], rows)


if __name__ == "__main__":
    main()
