"""Straighten a robot's drifting map, by sparse Gauss-Newton on a pose graph.

    python examples/slam.py [graph.g2o]

With no file, the graph is generated: three laps of a figure of eight. A pose is (x, y, heading),
and an edge is a noisy measurement of one pose as it is seen from another.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
from jax import Array

import jaxopt_course as jc

jax.config.update("jax_enable_x64", True)


def seen_from(origins: Array, poses: Array) -> Array:
    change = poses - origins
    offset = (change[:, 0] + 1j * change[:, 1]) * jnp.exp(-1j * origins[:, 2])
    return jnp.column_stack([offset.real, offset.imag, jnp.angle(jnp.exp(1j * change[:, 2]))])


def generate(lap: int = 40) -> tuple[np.ndarray, ...]:
    t = 2 * np.pi * np.arange(3 * lap) / lap
    heading = np.arctan2(np.cos(2 * t), np.cos(t))
    truth = np.column_stack([10 * np.sin(t), 5 * np.sin(2 * t), heading])
    odometry = [(k, k + 1) for k in range(3 * lap - 1)]
    pairs = np.array(odometry + [(k, k + lap) for k in range(0, 2 * lap, 3)])
    noise = np.array([0.05, 0.05, 0.03])
    measured = np.random.default_rng(0).normal(seen_from(*truth[pairs.T]), noise)
    headings = heading[0] + np.append(0, np.cumsum(measured[: len(odometry), 2]))
    moves = measured[: len(odometry), :2] @ [1, 1j] * np.exp(1j * headings[:-1])
    places = np.append(0, np.cumsum(moves))
    information = np.tile(np.diag(noise**-2), (len(pairs), 1, 1))
    return np.column_stack([places.real, places.imag, headings]), pairs, measured, information


def read(path: Path) -> tuple[np.ndarray, ...]:
    records: dict[str, list] = {"VERTEX_SE2": [], "EDGE_SE2": []}
    for tag, *numbers in filter(None, map(str.split, path.read_text().splitlines())):
        records.get(tag, []).append(numbers)
    if not all(records.values()):
        sys.exit(f"{path} is not a planar graph: it needs VERTEX_SE2 and EDGE_SE2 lines.")
    vertices, edges = (np.array(rows, float) for rows in records.values())
    row_of = {name: row for row, name in enumerate(vertices[:, 0])}
    information, (i, j) = np.zeros((len(edges), 3, 3)), np.triu_indices(3)
    information[:, i, j] = information[:, j, i] = edges[:, 5:]
    return vertices[:, 1:], np.vectorize(row_of.get)(edges[:, :2]), edges[:, 2:5], information


file = Path(sys.argv[1]) if len(sys.argv) > 1 else None
guess, pairs, measured, information = read(file) if file else generate()
whiten = np.linalg.cholesky(information)


def errors(poses: Array) -> Array:
    error = seen_from(measured, seen_from(poses[pairs[:, 0]], poses[pairs[:, 1]]))
    anchor = poses[0] - guess[0]  # Without it, the whole map could slide and turn.
    return jnp.append(jnp.einsum("ei,eij->ej", error, whiten), anchor)


fit = jc.least_squares(errors, guess, sparsity="auto")
before = np.sum(errors(guess) ** 2)
print(f"{len(guess)} poses and {len(pairs)} edges, with χ² = {before:.0f} at first.", fit.message)
after = f"χ² after {fit.nit} steps: {2 * fit.fun:.4f}"
if len(guess) <= 200:  # SciPy's dense solver is too slow for more.
    flat = jax.jit(lambda x: errors(x.reshape(-1, 3)))
    check = scipy.optimize.least_squares(flat, guess.ravel(), method="lm").cost
    after += f" (SciPy: {2 * check:.4f})"
print(after)

figure, axes = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
figure.suptitle(file.name if file else "A generated pose graph")
titles = f"Before: χ² = {before:,.0f}", f"After: χ² = {2 * fit.fun:,.1f}"
for ax, poses, title in zip(axes, (guess, np.asarray(fit.x)), titles, strict=True):
    closures = poses[pairs[abs(pairs[:, 0] - pairs[:, 1]) > 1]]
    ax.plot(*closures.T[:2], color="C1", linewidth=0.8)
    ax.plot([], [], color="C1", label="loop closures")
    ax.plot(*poses.T[:2], color="C0", linewidth=1, label="path")
    ax.set(title=title, aspect="equal", adjustable="datalim")
axes[0].legend()
figure.savefig("slam.png")
