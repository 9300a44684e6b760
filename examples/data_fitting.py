"""Four fits to generated data: polynomials, an exponential, a line with outliers, a Gaussian."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
from jax import Array
from jax.scipy.stats import norm
from numpy.polynomial import legendre

import jaxopt_course as jc

jax.config.update("jax_enable_x64", True)
random = np.random.default_rng(0)
figure, axes = plt.subplots(2, 2, figsize=(11, 8.5), layout="constrained")
figure.suptitle("Fits to generated data")

# Powers of x look alike, so their matrix is ill-conditioned. Orthogonal polynomials do not.
x = np.linspace(-1, 1, 60)
y = np.sin(5 * x) + 0.1 * random.normal(size=60)
basis = legendre.legvander(x, 9)
weights = jc.least_squares(lambda w: basis @ w - y, np.zeros(10)).x
print(f"Legendre weights: {weights[:4].round(5)} (NumPy: {legendre.legfit(x, y, 9)[:4].round(5)})")
conditions = np.linalg.cond(basis), np.linalg.cond(np.vander(x, 10))
axes[0, 0].plot(x, y, "k.", x, basis @ weights, "C0")
axes[0, 0].set_title("Legendre polynomials: condition {:.0f}, not {:.0f}".format(*conditions))


def growth(x: Array, c: Array, a: Array) -> Array:
    return c * jnp.exp(a * x)


x = np.linspace(0, 2, 12)
sigma = 0.4 + 0.6 * x
y = 2 * np.exp(1.1 * x) + sigma * random.normal(size=12)
fit = jc.curve_fit(growth, x, y, [1, 1], sigma=sigma, absolute_sigma=True)
values, covariance = scipy.optimize.curve_fit(growth, x, y, [1, 1], sigma, absolute_sigma=True)
print(f"c and a: {fit.x.round(4)} (SciPy: {values.round(4)})")
print(f"their errors: {fit.stderr.round(4)} (SciPy: {np.sqrt(covariance.diagonal()).round(4)})")
jc.plot.fit(growth, x, y, fit, sigma=sigma, ax=axes[0, 1]).set_title("c·exp(ax), with error bars")


def off_line(line: Array, x: Array, y: Array) -> Array:
    return line[0] * x + line[1] - y


x = np.linspace(0, 10, 40)
y = 2 * x + 1 + 0.5 * random.normal(size=40)
y[-12::2] -= random.uniform(10, 20, 6)
axes[1, 0].plot(x, y, "k.")
for loss in ("linear", "huber", "cauchy"):
    line = jc.least_squares(off_line, [1, 0], (x, y), loss=None if loss == "linear" else loss).x
    check = scipy.optimize.least_squares(off_line, [1, 0], args=(x, y), loss=loss, ftol=1e-14).x
    print(f"{loss} loss, slope and offset: {line.round(4)} (SciPy: {check.round(4)})")
    axes[1, 0].plot(x, off_line(line, x, 0), label=f"{loss}: slope {line[0]:.2f}")
axes[1, 0].set_title("Outliers from a line of slope 2")
axes[1, 0].legend()

# Searching for the logarithm of the width keeps the width positive.
sample = random.normal(3, 0.7, 500)
found = jc.minimize(lambda p: -norm.logpdf(sample, p[0], jnp.exp(p[1])).sum(), [0, 0]).x
mean, width = found[0], np.exp(found[1])
print(f"Gaussian: {mean:.5f} {width:.5f} (NumPy: {sample.mean():.5f} {sample.std():.5f})")
x = np.linspace(0.5, 5.5, 200)
axes[1, 1].hist(sample, 30, density=True, color="0.8")
axes[1, 1].plot(x, norm.pdf(x, mean, width))
axes[1, 1].set_title("A Gaussian by maximum likelihood")
figure.savefig("data_fitting.png")
