"""Every method for one unknown on the same cost, and Newton's method with its damping off."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from jax import Array

import jaxopt_course as jc

jax.config.update("jax_enable_x64", True)
METHODS = "gradient-descent secant cubic newton trisection golden parabolic brent"


def cost(x: Array) -> Array:
    """Convex, but so straight far from its minimum that Newton's step overshoots."""
    return jnp.sqrt(1 + x**2) + x / 2


runs = {}
for method in METHODS.split():
    run = runs[method] = jc.minimize_scalar(cost, 1.0, method=method, history=True)
    print(f"{method}, {run.nfev} evaluations: {run.x:.7f} (−1/√3: {-(3**-0.5):.7f})")

undamped = jc.Newton(damped=False)
wild = jc.minimize_scalar(cost, 1.0, method=undamped, max_steps=3, history=True)
x = 1.0
for _ in range(3):
    x -= (x + (1 + x**2) ** 0.5 / 2) * (1 + x**2)
print(f"undamped Newton's third step: {wild.history.x[3]:.4f} (x − f′/f″ on paper: {x:.4f})")

figure, axes = plt.subplots(2, 2, figsize=(11, 8), layout="constrained")
jc.plot.search(cost, bounds=(-4, 3), method="golden", steps=6, ax=axes[0, 0])
jc.plot.search(cost, bounds=(-4, 3), method="brent", steps=4, ax=axes[0, 1])
jc.plot.search(cost, 1.0, method=undamped, steps=2, ax=axes[1, 0])
jc.plot.convergence(runs, measure="fun", minimum=3**0.5 / 2, ax=axes[1, 1])
titles = "Golden section", "Brent's parabolas", "Undamped Newton diverges", "All eight methods"
for ax, title in zip(axes.flat, titles, strict=True):
    ax.set_title(title)
figure.savefig("one_dimension.png")
