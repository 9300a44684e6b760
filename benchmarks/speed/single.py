"""One large solve, beside optax's L-BFGS."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn.datasets import load_digits

import jaxopt_course as jc
from benchmarks import peers
from benchmarks.report import print_table, race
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


def row(name: str, cost: Cost, start: Array, rounds: int) -> list[str]:
    ours = jax.jit(lambda x0: jc.minimize(cost, x0, tol=ASKED).x)
    theirs = jax.jit(lambda x0: peers.optax_lbfgs(cost, ASKED, MAX_STEPS)(x0)[0])
    times, answers = zip(
        *race({"ours": lambda: ours(start), "optax": lambda: theirs(start)}, rounds).values(),
        strict=True,
    )
    gradients = ", ".join(f"{abs(jax.grad(cost)(x)).max():.0e}" for x in answers)
    return [name, *(f"{1e3 * t:,.1f}" for t in times), f"{times[1] / times[0]:.2f}", gradients]


def compare(quick: bool) -> None:
    rows = [row("chain-1000", jc.problems.chain, jnp.zeros(1000), 30)]
    if not quick:
        rows += [row("chain-100000", jc.problems.chain, jnp.zeros(100_000), 3)]
        rows += [row("digits", *digits(), 10)]
    print_table(["One solve", "Time (ms)", "optax L-BFGS (ms)", "Ratio", "Gradients"], rows)
