"""Learning from generated data: a dynamical system, a small network, and a ridge penalty."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import scipy.optimize
from jax import Array

import jaxopt_course as jc

jax.config.update("jax_enable_x64", True)
random = np.random.default_rng(0)
figure, axes = plt.subplots(1, 3, figsize=(14, 4.2), layout="constrained")
figure.suptitle("Learning from generated data")
pushes, inputs = random.normal(size=200), np.linspace(-3, 3, 100)


def response(p: Array) -> Array:
    """y[k] = p₀·y[k − 1] + p₁·y[k − 2] + p₂·push[k], run forward from rest."""

    def step(last: tuple[Array, Array], push: Array) -> tuple[tuple[Array, Array], Array]:
        y = p[0] * last[0] + p[1] * last[1] + p[2] * push
        return (y, last[0]), y

    return jax.lax.scan(step, (0.0, 0.0), pushes)[1]


def network(p: dict[str, Array]) -> Array:
    return jnp.tanh(jnp.outer(inputs, p["in"]) + p["bias"][None, :]) @ p["out"]


def race(model: Callable[[Any], Array], start: Any, data: Array, ax: plt.Axes) -> jc.Result:
    """Levenberg-Marquardt knows that the cost is a sum of squares. Adam sees only its gradient."""
    fit = jc.least_squares(lambda p: model(p) - data, start, max_steps=200, history=True)

    def cost(p: Any) -> Array:
        return jnp.sum((model(p) - data) ** 2) / 2

    adam = jc.minimize(cost, start, method=optax.adam(0.01), max_steps=5000, history=True)
    print(f"cost {fit.fun:.4g} after {fit.nit} steps; Adam's is {adam.fun:.4g} after {adam.nit}")
    jc.plot.convergence({"Levenberg-Marquardt": fit, "Adam": adam}, measure="fun", minimum=0, ax=ax)
    ax.set_ylabel("cost")
    return fit


recorded = response(np.array([1.5, -0.7, 0.5])) + 0.1 * random.normal(size=200)
system = race(response, np.array([0.5, 0, 1]), recorded, axes[0]).x
check = scipy.optimize.least_squares(jax.jit(lambda p: response(p) - recorded), [0.5, 0, 1]).x
print(f"system: {system.round(4)} (SciPy: {check.round(4)})")

weights = {name: random.normal(size=8) for name in ("in", "bias", "out")}
outputs = network(race(network, weights, np.sin(2 * inputs), axes[1]).x)
print(f"network: {outputs[::33].round(3)} (sin 2x: {np.sin(2 * inputs[::33]).round(3)})")

# The error on held-out rows is a function of the penalty, with a whole solve inside it.
features = random.normal(size=(80, 25))
targets = features @ random.normal(0, 0.5, 25) + random.normal(0, 2, 80)
(train, held), (known, unseen) = np.split(features, 2), np.split(targets, 2)


def held_out_error(log_penalty: Array) -> Array:
    def ridge(w: Array) -> Array:
        return jnp.sum((train @ w - known) ** 2) + jnp.exp(log_penalty) * jnp.sum(w**2)

    return jnp.mean((held @ jc.minimize(ridge, np.zeros(25)).x - unseen) ** 2)


def by_formula(penalty: float) -> float:
    w = np.linalg.solve(train.T @ train + penalty * np.eye(25), train.T @ known)
    return np.mean((held @ w - unseen) ** 2)


tuned = jc.minimize_scalar(held_out_error, 0.0, method="secant", history=True)  # It uses slopes.
check = scipy.optimize.minimize_scalar(by_formula, bounds=(0.01, 1000)).x
print(f"best ridge penalty: {np.exp(tuned.x):.4f} (NumPy and SciPy: {check:.4f})")
penalties = np.geomspace(0.1, 1000)
axes[2].semilogx(penalties, list(map(by_formula, penalties)), "k", label="by formula")
axes[2].plot(np.exp(tuned.history.x), tuned.history.fun, "o", label="steps")
axes[0].set_title("Identifying a system")
axes[1].set_title("Training a network of 8 units")
axes[2].set(title="Tuning a ridge penalty", xlabel="penalty", ylabel="held-out error")
axes[2].legend()
figure.savefig("learning.png")
