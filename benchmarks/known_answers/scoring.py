"""Solving a family's instances as one batch, and saying what is wrong with each outcome."""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxopt_course as jc
from benchmarks.known_answers.families import FAMILIES, Known
from benchmarks.known_answers.instances import POSES, UNKNOWNS, Instance, posed

# The largest error in u that is still the answer, and that in a derivative or an error bar beside
# its size. The offsets leave about four digits in float32 and nine in float64.
ALLOWED = {"float32": (1e-2, 5e-2), "float64": (1e-5, 1e-4)}
FAULTS = (
    "wrong success",
    "wrong derivative",
    "wrong error bar",
    "fails at the answer",
    "fails elsewhere",
    "NaN derivative",
)


def score(name: str, dtype: str, count: int, seed: int = 0) -> dict[str, dict[str, int]]:
    """For each fault, how many instances have it in each pose."""
    family = FAMILIES[name]
    instances = list(map(family.adapt, posed(count, dtype, seed)))

    def weighted(tilt: Array, p: Instance) -> tuple[Array, jc.Result]:
        result = family.solve(p, tilt)
        return p.weights @ p.u(result.x), result

    def outcome(p: Instance) -> tuple[Array, jc.Result]:
        return jax.grad(weighted, has_aux=True)(jnp.zeros(UNKNOWNS, dtype), p)

    with jax.enable_x64(dtype == "float64"):
        stack = Instance(*(np.array(field, dtype) for field in zip(*instances, strict=True)))
        slopes, results = jax.device_get(jax.jit(jax.vmap(outcome))(stack))

    found: dict[str, Counter[str]] = {fault: Counter() for fault in FAULTS}
    for i, p in enumerate(instances):
        result = jax.tree.map(lambda column, i=i: column[i], results)
        for fault in faults(p, family.known(p), result, slopes[i], dtype):
            found[fault][list(POSES)[i % len(POSES)]] += 1
    return {fault: dict(poses) for fault, poses in found.items()}


def faults(p: Instance, known: Known, result: jc.Result, slope: Array, dtype: str) -> list[str]:
    in_x, relative = ALLOWED[dtype]
    is_right = np.max(np.abs(p.u(result.x) - p.answer)) <= in_x
    if not result.success:
        return ["fails at the answer" if is_right else "fails elsewhere"]
    if not is_right:
        return ["wrong success"]

    def differs(found: np.ndarray, expected: np.ndarray, size: float) -> bool:
        return not np.max(np.abs(found - expected)) <= relative * size

    found = []
    # A minimum on a kink stays where it is under a slight tilt.
    sensitivity = np.zeros((UNKNOWNS,) * 2) if known.sensitivity is None else known.sensitivity
    size = np.linalg.norm(p.weights) * (np.linalg.norm(sensitivity, 2) or 1)
    if np.isnan(slope).any():
        found += ["NaN derivative"] * (known.sensitivity is not None)
    elif differs(slope, p.weights @ sensitivity, size):
        found.append("wrong derivative")
    if known.covariance is not None:
        errors = np.sqrt(np.abs(np.diag(known.covariance)))
        found += ["wrong error bar"] * differs(result.stderr / p.unit, errors, errors.max())
    return found
