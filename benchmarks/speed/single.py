"""One large solve, beside optax's L-BFGS."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from sklearn.datasets import load_digits

import jaxopt_course as jc
from benchmarks.report import print_table
from benchmarks.speed.workloads import ASKED, MAX_STEPS

Cost = Callable[[Array], Array]


def digits() -> tuple[Cost, Array]:
    """Multinomial logistic regression, with scikit-learn's default penalty."""
    pixels, labels = load_digits(return_X_y=True)
    pixels, targets = pixels / 16, np.eye(10)[labels]

    def cost(x: Array) -> Array:
        weights, bias = x[:640].reshape(64, 10), x[640:]
        loss = -jnp.sum(targets * jax.nn.log_softmax(pixels @ weights + bias))
        return (loss + jnp.sum(weights**2) / 2) / len(labels)

    return cost, jnp.zeros(650)


def row(name: str, cost: Cost, start: Array) -> list[str]:
    methods = {"ours": None, "optax": optax.lbfgs()}
    rows = jc.compare(cost, start[None], methods=methods, tol=ASKED, max_steps=MAX_STEPS).rows
    times, solved = ([row[key] for row in rows] for key in ("seconds", "solved"))
    return [name, *(f"{1e3 * t:,.1f}" for t in times), f"{times[1] / times[0]:.2f}", f"{solved}"]


def compare(quick: bool) -> None:
    rows = [row("chain-1000", jc.problems.chain, jnp.zeros(1000))]
    if not quick:
        rows += [row("chain-100000", jc.problems.chain, jnp.zeros(100_000))]
        rows += [row("digits", *digits())]
    print_table(["One solve", "Time (ms)", "optax L-BFGS (ms)", "Ratio", "Solved"], rows)
