"""Six results of linear algebra, each found as a minimum, on generated matrices."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import jaxopt_course as jc

jax.config.update("jax_enable_x64", True)
random = np.random.default_rng(0)
answers = {}


def nearest(point: np.ndarray, A: np.ndarray, b: np.ndarray) -> Array:
    """The x with Ax = b that is closest to the point."""
    return jc.quadprog(np.eye(len(point)), -point, A_eq=A, b_eq=b).x


tall, v = random.normal(size=(6, 2)), random.normal(size=6)
fit = jc.least_squares(lambda x: tall @ x - v, np.zeros(2))
answers["least squares"] = fit.x, np.linalg.lstsq(tall, v)[0]

wide, basis = tall.T, np.linalg.qr(tall)[0]
answers["projection on a null space"] = nearest(v, wide, np.zeros(2)), v - basis @ basis.T @ v

# Each column of the pseudoinverse is the shortest solution for one column of the identity.
columns = [nearest(np.zeros(6), wide, b) for b in np.eye(2)]
answers["pseudoinverse"] = np.column_stack(columns), np.linalg.pinv(wide)

# Broyden's update is the least change to B that maps the step s to the change y.
B, s, y = random.normal(size=(2, 3)), random.normal(size=3), random.normal(size=2)
updated = nearest(B.ravel(), np.kron(np.eye(2), s), y).reshape(2, 3)
answers["Broyden's update"] = updated, B + np.outer(y - B @ s, s) / (s @ s)

data = random.normal(size=(200, 4)) @ random.normal(size=(4, 4))
data -= data.mean(axis=0)
covariance = data.T @ data / len(data)
vectors = np.linalg.eigh(covariance)[1]
least = jc.minimize(lambda x: x @ covariance @ x, np.ones(4), eq=lambda x: x @ x - 1).x
answers["lowest eigenvector"] = least * np.sign(least @ vectors[:, 0]), vectors[:, 0]

# The plane that loses least of the data. Any basis of it will do, so compare the projections.
plane = jc.minimize(lambda W: jnp.sum((data - data @ W @ W.T) ** 2), random.normal(size=(4, 2))).x
answers["principal components"] = plane @ plane.T, vectors[:, 2:] @ vectors[:, 2:].T

figure, axes = plt.subplots(2, 3, figsize=(12, 6.5), layout="constrained")
figure.suptitle("The entries of each answer, on generated matrices")
for ax, (name, pair) in zip(axes.flat, answers.items(), strict=True):
    found, expected = map(np.ravel, pair)
    print(f"{name}: {found[:4].round(6)} (NumPy: {expected[:4].round(6)})")
    ax.bar(range(len(expected)), expected, color="0.8", label="NumPy")
    ax.plot(found, "o", label="as a minimum")
    ax.set(title=f"{name}\nlargest difference {np.max(abs(found - expected)):.0e}", xticks=[])
axes[0, 0].legend()
figure.savefig("linear_algebra.png")
