"""Three decays that share one rate, fitted at once, with the interval for their half-life."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
from jax import Array

import jaxopt_course as jc

jax.config.update("jax_enable_x64", True)
random = np.random.default_rng(0)

# The data sets differ in length, so they are joined, with the number of its set beside each point.
times = [np.linspace(0, end, count) for end, count in [(4, 9), (6, 12), (3, 6)]]
xdata = {"t": np.concatenate(times), "run": np.repeat(range(3), list(map(len, times)))}


def decays(x: dict[str, Array], sizes: Array, rate: Array) -> Array:
    return sizes[x["run"]] * jnp.exp(-rate * x["t"])


y = decays(xdata, np.array([5.0, 3.0, 1.5]), 0.6) + random.normal(0, 0.3, len(xdata["t"]))
call = jc.curve_fit, decays, xdata, y, {"sizes": [1, 1, 1], "rate": 1}
found = jc.intervals(*call)
fit = found.result
print(found)

half_life, error = jc.propagate(lambda p: jnp.log(2) / p["rate"], fit)
values, covariance = scipy.optimize.curve_fit(
    lambda _, life, *sizes: decays(xdata, np.array(sizes), np.log(2) / life), xdata["t"], y, [1] * 4
)
check = f"{values[0]:.4f} {covariance[0, 0] ** 0.5:.4f}"
print(f"Half-life and its error: {half_life:.4f} {error:.4f} (SciPy: {check})")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for run, t in enumerate(times):
    grid = {"t": np.linspace(0, 6, 100), "run": np.full(100, run)}
    curve, band = jc.propagate(lambda p, x: decays(x, **p), fit, grid)
    left.plot(t, y[xdata["run"] == run], f"C{run}o", grid["t"], curve, f"C{run}", markersize=4)
    left.fill_between(
        grid["t"], curve - band, curve + band, color=f"C{run}", alpha=0.2, linewidth=0
    )
left.set(title="One rate, three sizes: ± one standard error", xlabel="t", ylabel="y")
jc.plot.profile(*call, parameter="rate", ax=right).set_title("The profile of the rate")
figure.savefig("shared_parameter.png")
