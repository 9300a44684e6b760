"""Find a pattern of points in a generated scene with outliers, not knowing which point is which.

Each point of the pattern is matched to the closest one in the scene. That cost has many minima,
so it is solved from many angles. Points in the plane are complex numbers.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import jaxopt_course as jc

jax.config.update("jax_enable_x64", True)
random = np.random.default_rng(0)
REACH = 0.15  # Beyond this distance a match counts for less and less.


def placed(pose: Array, pattern: Array) -> Array:
    angle, scale, right, up = pose
    return scale * jnp.exp(1j * angle) * pattern + right + 1j * up


def mismatch(pose: Array, pattern: Array, scene: Array) -> Array:
    # Distances are in the pattern's own units, or shrinking it would always help.
    gaps = (placed(pose, pattern)[:, None] - scene[None, :]) / pose[1]
    nearest = jnp.min(gaps.real**2 + gaps.imag**2, axis=1)
    return jnp.mean(jnp.log1p(nearest / REACH**2))


def find(pattern: Array, scene: Array, scales: tuple[float, float]) -> jc.Result:
    centre, starts = np.mean(scene), np.ones((256, 4))
    starts[:, 0], starts[:, 1] = np.linspace(-np.pi, np.pi, 256), random.uniform(*scales, 256)
    starts[:, 2:] = random.normal([centre.real, centre.imag], 0.3, (256, 2))
    bounds = [(None, None), scales, (None, None), (None, None)]
    return jc.multistart(mismatch, starts, (pattern, scene), bounds=bounds)


def scatter(count: int, spread: float) -> np.ndarray:
    return spread * random.uniform(-1, 1, (count, 2)) @ [1, 1j]


patterns = {name: scatter(14, 1) for name in "ABC"}
figure, axes = plt.subplots(1, 2, figsize=(11, 5.5), layout="constrained")
cases = ("A", [2.0, 1, 3, -1], "A", (1, 1)), ("C", [-1.0, 1.6, 0.5, 2], "ABC", (0.5, 2))
for ax, (hidden, truth, candidates, scales) in zip(axes, cases, strict=True):
    shape = np.asarray(placed(np.array(truth), patterns[hidden])) + scatter(14, 0.02)
    scene = random.permutation(np.append(shape, shape.mean() + scatter(8, 1.5 * truth[1])))
    fits = {name: find(patterns[name], scene, scales) for name in candidates}
    name = min(fits, key=lambda name: fits[name].fun)
    pose = np.array(fits[name].x)
    pose[0] = np.angle(np.exp(1j * pose[0]))
    scores = ", ".join(f"{name} {fit.fun:.3f}" for name, fit in fits.items())
    print(f"mismatch of {scores}. The scene was made from {hidden}.")
    print(f"angle, scale and place of {name}: {pose.round(2)} (generated: {np.array(truth)})")
    found = placed(pose, patterns[name])
    ax.plot(scene.real, scene.imag, "k.", label="generated scene")
    ax.plot(found.real, found.imag, "o", fillstyle="none", markersize=11, label=f"pattern {name}")
    ax.set(title=f"Scale {pose[1]:.2f}; mismatch of {scores}", aspect="equal", adjustable="datalim")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.06), ncols=2)
figure.savefig("template_matching.png")
