"""A decay fitted at every pixel of an image stack, on all cores, with the map of its errors.

The frames are photon counts at 24 delays, as in fluorescence lifetime imaging.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
from jax import Array

import jaxopt_course as jc

jax.config.update("jax_enable_x64", True)
SIDE = 160
delays = np.linspace(0, 10, 24)


def decay(t: Array, height: Array, lifetime: Array, background: Array) -> Array:
    return height * jnp.exp(-t / lifetime) + background


# A disc with a long lifetime lies on a slope of shorter ones, under a beam that fades outward.
u, v = np.meshgrid(*[np.linspace(-1, 1, SIDE)] * 2)
lifetimes = np.where(np.hypot(u - 0.2, v + 0.1) < 0.4, 2.6, 1.5 + 0.4 * u)
heights = 300 + 3000 * np.exp(-2 * (u**2 + v**2))
stack = np.random.default_rng(0).poisson(decay(delays[:, None, None], heights, lifetimes, 20))


def fit_pixel(counts: Array) -> tuple[Array, Array, Array]:
    """It returns only what is wanted, so the rest of each result takes no memory."""
    fit = jc.curve_fit(decay, delays, counts, [counts[0], 2, counts[-1]], noise="poisson")
    return fit.x[1], fit.stderr[1], fit.success


found = jc.batched(fit_pixel, in_axes=1, progress=True)(stack.reshape(len(delays), -1))
lifetime, error, success = (np.reshape(a, (SIDE, SIDE)) for a in found)
pulls = (lifetime - lifetimes) / error


def deviance(p: np.ndarray) -> float:
    expected = p[0] * np.exp(-delays / p[1]) + p[2]
    return np.sum(expected - stack[:, 0, 0] * np.log(expected))


corner = scipy.optimize.minimize(deviance, [300, 1, 20], method="Nelder-Mead", tol=1e-9).x[1]
print(f"The share of the fits that converged: {success.mean():.4f} (all: 1)")
print(f"The lifetime in a corner: {lifetime[0, 0]:.4f} (SciPy: {corner:.4f})")
print(f"The spread of the misses, in standard errors: {pulls.std():.2f} (if those are right: 1)")

figure, axes = plt.subplots(1, 4, figsize=(14, 3.2), layout="constrained")
maps = {"First frame": stack[0], "Lifetime": lifetime, "Its error": error, "Miss / error": pulls}
for ax, (title, image) in zip(axes, maps.items(), strict=True):
    figure.colorbar(ax.imshow(image))
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig("image_stack.png")
