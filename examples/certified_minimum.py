"""Many starts find many minima. Branch and bound proves which one is the lowest."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
from jax import Array

import jaxopt_course as jc

jax.config.update("jax_enable_x64", True)
BOX = [(-3, 3), (-3, 3)]


def egg_box(point: Array) -> Array:
    x, y = point
    return jnp.sin(3 * x + y) * jnp.cos(2 * y) + ((x - 0.6) ** 2 + (y + 0.4) ** 2) / 10


side = np.linspace(-3, 3, 60)
starts = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
many = jc.multistart(egg_box, starts, bounds=BOX)
print(f"{len(starts)} starts find {len(many.minima.fun)} minima, and prove nothing.")

proof = jc.minimize_global(egg_box, BOX, method="branch-and-bound", tol=1e-9, history=True)
grid = np.mgrid[-3:3:500j, -3:3:500j].reshape(2, -1)
check = scipy.optimize.minimize(
    egg_box, grid[:, np.argmin(egg_box(grid))], method="Nelder-Mead", tol=1e-10
)
print(f"minimum at: {proof.x.round(6)} (a fine grid, then SciPy: {check.x.round(6)})")
print(f"no cost is below: {proof.lower_bound:.10f} (SciPy's lowest: {check.fun:.10f})")

figure, (left, right) = plt.subplots(
    1, 2, figsize=(12, 4.8), width_ratios=(1.1, 1), layout="constrained"
)
jc.plot.basins(many, starts, ax=left).set_title("Where each start ends")
jc.plot.convergence(proof, ax=right)
right.set(title="Branch and bound closes the gap", xlabel="round", ylabel="cost − lower bound")
figure.savefig("certified_minimum.png")
