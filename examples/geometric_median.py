"""The point with the least total distance to some generated points.

The cost has a kink at every data point. If the median lies on one, the gradient does not vanish
there, but a weighted mean of the gradients around it does. Nelder-Mead needs no gradient at all.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import jaxopt_course as jc

jax.config.update("jax_enable_x64", True)


def total_distance(x: Array, points: Array) -> Array:
    return jnp.sum(jnp.linalg.norm(points - x, axis=1))


def weiszfeld(points: np.ndarray) -> np.ndarray:
    """The classical iteration: a mean in which near points weigh more."""
    x = points.mean(axis=0)
    for _ in range(2000):
        x = np.average(points, axis=0, weights=1 / (np.linalg.norm(points - x, axis=1) + 1e-300))
    return x


scattered = np.array([[0, 0], [4, 0.5], [3, 3], [0.5, 2.5], [7, 5]])
surrounded = np.array([[0, 0], [4, 0.5], [3.5, 3], [0.5, 2.5], [1.7, 1.2]])
figure, axes = plt.subplots(1, 2, figsize=(11, 4.8), layout="constrained")
for ax, points, title in zip(axes, (scattered, surrounded), ("between", "on one of"), strict=True):
    runs = {}
    for method in (None, "nelder-mead"):
        run = jc.minimize(total_distance, [5, 2], points, method=method, history=True)
        label = f"{method or 'default'}, {jc.Status(int(run.status)).name}"
        print(f"{label}: {run.x.round(5)} (Weiszfeld: {weiszfeld(points).round(5)})")
        runs[label] = run
    ax.plot(*points.T, "ks", markersize=9, fillstyle="none", zorder=4, label="generated points")
    jc.plot.path(total_distance, runs, points, view=((-1, 8), (-1, 6)), ax=ax)
    ax.set(title=f"A median {title} the points", aspect="equal")
figure.savefig("geometric_median.png")
