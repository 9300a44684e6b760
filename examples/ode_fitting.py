"""Fitting a differential equation: how fast is a drug absorbed, and how fast is it cleared?

The dose moves from the gut to the blood at the rate a, and leaves the blood at the rate k. The
model integrates those two states with `lax.scan`. One data set is fitted, and then a thousand.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
from jax import Array

import jaxopt_course as jc

jax.config.update("jax_enable_x64", True)
HOURS, SUBSTEPS, NOISE = np.arange(1, 17) / 2, 4, 0.01
TRUTH, GUESS = np.array([1.0, 0.4]), np.array([1.5, 0.2])


def in_blood(hours: Array, a: Array, k: Array) -> Array:
    def rates(y: Array) -> Array:
        return jnp.stack([-a * y[0], a * y[0] - k * y[1]])

    def runge_kutta(y: Array, dt: Array) -> tuple[Array, Array]:
        k1 = rates(y)
        k2 = rates(y + dt / 2 * k1)
        k3 = rates(y + dt / 2 * k2)
        y += dt * (k1 + 2 * k2 + 2 * k3 + rates(y + dt * k3)) / 6
        return y, y[1]

    steps = jnp.repeat(jnp.diff(hours, prepend=0) / SUBSTEPS, SUBSTEPS)
    return jax.lax.scan(runge_kutta, np.array([1.0, 0.0]), steps)[1][SUBSTEPS - 1 :: SUBSTEPS]


def closed_form(hours: np.ndarray, a: float, k: float) -> np.ndarray:
    return a / (a - k) * (np.exp(-k * hours) - np.exp(-a * hours))


data = closed_form(HOURS, *TRUTH) + np.random.default_rng(0).normal(0, NOISE, (1000, len(HOURS)))

fit = jc.curve_fit(in_blood, HOURS, data[0], GUESS)
rates, covariance = scipy.optimize.curve_fit(closed_form, HOURS, data[0], GUESS)
print(f"rates: {np.round(fit.x, 4)} (SciPy, on the closed form: {rates.round(4)})")
print(f"errors: {np.round(fit.stderr, 4)} (SciPy: {np.sqrt(np.diag(covariance)).round(4)})")

fits = jax.jit(jax.vmap(lambda y: jc.curve_fit(in_blood, HOURS, y, GUESS)))(data)
found, errors = np.asarray(fits.x), np.asarray(fits.stderr)
print(f"fits that converged: {np.sum(fits.success)} (data sets: {len(data)})")
print(f"mean of the rates: {found.mean(0).round(4)} (true: {TRUTH})")
print(f"their scatter: {found.std(0).round(4)} (mean standard error: {errors.mean(0).round(4)})")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
fine = np.linspace(0, HOURS[-1], 200)
left.plot(HOURS, data[0], "o", fine, closed_form(fine, *np.asarray(fit.x)), "k")
left.set(xlabel="hours", ylabel="share of the dose in the blood")
right.plot(*found.T, ".", markersize=3)
right.plot(*TRUTH, "k+", markersize=14)
right.set(xlabel="absorption rate a", ylabel="clearance rate k", title="1,000 data sets")
figure.savefig("ode_fitting.png")
