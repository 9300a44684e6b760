"""The twelve multimodal functions of the noiseless BBOB suite (Hansen, Finck, Ros and Auger).

Each has its minimum of zero at `Instance.optimum`, in the box [−5, 5]ⁿ. The suite's penalties for
leaving that box are left out. The instances are drawn here, so they are not COCO's, and f19 is
shifted like the others, whereas the suite keeps its minimum near the centre.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

SCHWEFEL_OPTIMUM, LUNACEK_OPTIMUM = 4.2096874633 / 2, 2.5 / 2


class Instance(NamedTuple):
    optimum: np.ndarray
    r: np.ndarray  # Two rotations.
    q: np.ndarray
    peaks: np.ndarray  # For Gallagher's functions: a centre, a height and the scales of each.
    heights: np.ndarray
    scales: np.ndarray


def stretch(alpha: float, n: int) -> np.ndarray:
    """The diagonal of Λ^α."""
    return alpha ** np.linspace(0, 0.5, n)


def oscillate(x: Array) -> Array:
    """T_osz."""
    log = jnp.log(jnp.where(x == 0, 1, jnp.abs(x)))
    waves = jnp.sin(jnp.where(x > 0, 10, 5.5) * log) + jnp.sin(jnp.where(x > 0, 7.9, 3.1) * log)
    return jnp.sign(x) * jnp.exp(log + 0.049 * waves)


def skew(x: Array, beta: float) -> Array:
    """T_asy."""
    positive = jnp.where(x > 0, x, 1)
    return jnp.where(x > 0, positive ** (1 + np.linspace(0, beta, len(x)) * jnp.sqrt(positive)), x)


def _rastrigin(z: Array) -> Array:
    return jnp.sum(z**2 + 10 - 10 * jnp.cos(2 * np.pi * z))


def separable_rastrigin(x: Array, p: Instance) -> Array:
    return _rastrigin(stretch(10, len(x)) * skew(oscillate(x - p.optimum), 0.2))


def bueche_rastrigin(x: Array, p: Instance) -> Array:
    z = oscillate(x - p.optimum)
    is_steep = (z > 0) & (np.arange(len(x)) % 2 == 0)
    return _rastrigin(stretch(10, len(x)) * jnp.where(is_steep, 10 * z, z))


def rastrigin(x: Array, p: Instance) -> Array:
    z = p.q @ skew(oscillate(p.r @ (x - p.optimum)), 0.2)
    return _rastrigin(p.r @ (stretch(10, len(x)) * z))


def weierstrass(x: Array, p: Instance) -> Array:
    z = p.r @ (stretch(0.01, len(x)) * (p.q @ oscillate(p.r @ (x - p.optimum))))
    k = np.arange(12)[None, :]
    waves = 0.5**k * jnp.cos(2 * np.pi * 3.0**k * (z[:, None] + 0.5))
    return 10 * (jnp.sum(waves) / len(x) + np.sum(0.5**k)) ** 3


def schaffer(x: Array, p: Instance, condition: float = 10) -> Array:
    z = stretch(condition, len(x)) * (p.q @ skew(p.r @ (x - p.optimum), 0.5))
    s = jnp.sqrt(z[:-1] ** 2 + z[1:] ** 2)
    return jnp.mean(jnp.sqrt(s) * (1 + jnp.sin(50 * s**0.2) ** 2)) ** 2


def ill_conditioned_schaffer(x: Array, p: Instance) -> Array:
    return schaffer(x, p, 1000)


def griewank_rosenbrock(x: Array, p: Instance) -> Array:
    z = max(1, len(x) ** 0.5 / 8) * (p.r @ (x - p.optimum)) + 1
    s = 100 * (z[:-1] ** 2 - z[1:]) ** 2 + (z[:-1] - 1) ** 2
    return 10 * jnp.mean(s / 4000 - jnp.cos(s)) + 10


def schwefel(x: Array, p: Instance) -> Array:
    offset = 2 * jnp.sign(p.optimum) * (x - p.optimum)
    coupled = offset + 0.25 * jnp.pad(offset[:-1], (1, 0))
    z = 100 * (stretch(10, len(x)) * coupled + 2 * SCHWEFEL_OPTIMUM)
    penalty = 100 * jnp.sum(jnp.maximum(jnp.abs(z) / 100 - 5, 0) ** 2)
    return 4.189828872724339 - jnp.mean(z * jnp.sin(jnp.sqrt(jnp.abs(z)))) / 100 + penalty


def gallagher(x: Array, p: Instance) -> Array:
    distances = jnp.sum(p.scales * ((p.r @ x)[None, :] - p.peaks) ** 2, axis=1)
    return oscillate(10 - jnp.max(p.heights * jnp.exp(-distances / (2 * len(x))))) ** 2


def katsuura(x: Array, p: Instance) -> Array:
    n, powers = len(x), 2.0 ** np.arange(1, 33)[None, :]
    z = (p.q @ (stretch(100, n) * (p.r @ (x - p.optimum))))[:, None] * powers
    teeth = jnp.sum(jnp.abs(z - jnp.round(z)) / powers, axis=1)
    return 10 / n**2 * (jnp.prod(1 + np.arange(1, n + 1) * teeth) ** (10 / n**1.2) - 1)


def lunacek(x: Array, p: Instance) -> Array:
    n, near = len(x), 2 * LUNACEK_OPTIMUM
    s = 1 - 1 / (2 * (n + 20) ** 0.5 - 8.2)
    far, y = -(((near**2 - 1) / s) ** 0.5), 2 * jnp.sign(p.optimum) * x
    z = p.q @ (stretch(100, n) * (p.r @ (y - near)))
    funnels = jnp.minimum(jnp.sum((y - near) ** 2), n + s * jnp.sum((y - far) ** 2))
    return funnels + 10 * jnp.sum(1 - jnp.cos(2 * np.pi * z))


FUNCTIONS = {
    "f3": separable_rastrigin,
    "f4": bueche_rastrigin,
    "f15": rastrigin,
    "f16": weierstrass,
    "f17": schaffer,
    "f18": ill_conditioned_schaffer,
    "f19": griewank_rosenbrock,
    "f20": schwefel,
    "f21": gallagher,
    "f22": gallagher,
    "f23": katsuura,
    "f24": lunacek,
}


def instance(name: str, n: int, seed: int) -> Instance:
    random = np.random.default_rng([int(name[1:]), n, seed])
    optimum = random.uniform(-4, 4, n)
    if size := {"f20": SCHWEFEL_OPTIMUM, "f24": LUNACEK_OPTIMUM}.get(name):
        optimum = size * np.sign(optimum)
    r, q = (_rotation(random, n) for _ in range(2))

    count, first_condition, reach = (101, 1e3, 5) if name == "f21" else (21, 1e6, 4.9)
    peaks = np.vstack([optimum, random.uniform(-reach, reach, (count - 1, n))])
    heights = np.r_[10, np.linspace(1.1, 9.1, count - 1)]
    conditions = np.r_[first_condition, random.permutation(np.logspace(0, 6, count - 1))]
    scales = np.array([random.permutation(stretch(a, n)) / a**0.25 for a in conditions])
    return Instance(optimum, r, q, peaks @ r.T, heights, scales)


def _rotation(random: np.random.Generator, n: int) -> np.ndarray:
    q, r = np.linalg.qr(random.normal(size=(n, n)))
    return q * np.sign(np.diag(r))
