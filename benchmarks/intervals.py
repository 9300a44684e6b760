"""Errors and intervals beside iminuit's HESSE and MINOS, and lmfit's F-test.

    python -m benchmarks.intervals

The rivals get the cost in NumPy. Each time is warm, and covers the fit and all of its intervals.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import iminuit
import jax
import jax.numpy as jnp
import lmfit
import numpy as np
from scipy.special import erf

import jaxopt_course as jc
from benchmarks.report import print_setting, print_table, race

LEVEL, BATCH = float(erf(0.5**0.5)), 256
GENERATOR = np.random.default_rng(0)
X = np.linspace(0, 10, 60)


def decay(xp: Any, x: Any, size: Any, rate: Any, level: Any) -> Any:
    return size * xp.exp(-rate * x) + level


def peak(xp: Any, x: Any, height: Any, centre: Any, width: Any, level: Any, slope: Any) -> Any:
    return height * xp.exp(-(((x - centre) / width) ** 2) / 2) + level * xp.exp(slope * x)


def squares(xp: Any, p: Any, y: Any) -> Any:
    return xp.sum((decay(xp, X, *p) - y) ** 2) / (2 * 0.3**2)


def counts(xp: Any, p: Any, y: Any) -> Any:
    expected = peak(xp, X, *p)
    return xp.sum(expected - y * xp.log(expected))


def mixture(xp: Any, p: Any, sample: Any) -> Any:
    """A Gaussian signal among exponential decays."""
    share, centre, width, life = p
    signal = xp.exp(-(((sample - centre) / width) ** 2) / 2) / (width * (2 * np.pi) ** 0.5)
    return -xp.sum(xp.log(share * signal + (1 - share) * xp.exp(-sample / life) / life))


def problems() -> dict[str, tuple[Callable[..., Any], list[float], np.ndarray, Callable[..., Any]]]:
    """The negative log-likelihood, the start, a batch of data sets, and our call for one."""
    slow, bump, mixed = [3, 0.3, 1], [15, 5, 0.6, 4, -0.2], [0.2, 3, 0.3, 2]
    find = partial(jc.intervals, level=LEVEL)
    return {
        "Decay, 60 points": (
            squares,
            slow,
            GENERATOR.normal(decay(np, X, *slow), 0.3, (BATCH, len(X))),
            lambda y: find(
                jc.curve_fit, partial(decay, jnp), X, y, slow, sigma=0.3, absolute_sigma=True
            ),
        ),
        "Counts, 60 bins": (
            counts,
            bump,
            1.0 * GENERATOR.poisson(peak(np, X, *bump), (BATCH, len(X))),
            lambda y: find(jc.curve_fit, partial(peak, jnp), X, y, bump, noise="poisson"),
        ),
        "Mixture, 500 events": (
            mixture,
            mixed,
            np.c_[GENERATOR.normal(3, 0.3, (BATCH, 100)), GENERATOR.exponential(2, (BATCH, 400))],
            lambda y: find(jc.minimize, partial(mixture, jnp), mixed, (y,)),
        ),
    }


def minos(cost: Callable[..., Any], start: list[float], y: np.ndarray, tight: bool = False) -> Any:
    fit = iminuit.Minuit(lambda p: cost(np, p, y), start)
    fit.errordef = iminuit.Minuit.LIKELIHOOD
    if tight:
        fit.tol, fit.strategy = 1e-8, 2
    return fit.migrad().hesse() if tight else fit.migrad().minos()


def mismatch(found: Any, ends: np.ndarray) -> str:
    error = np.abs(np.c_[found.lower, found.upper] - ends) / np.ptp(ends, axis=1, keepdims=True)
    return f"{error.max():.0e}"


def beside_minuit(
    name: str, cost: Any, start: list[float], data: np.ndarray, ours: Any
) -> list[str]:
    jitted, batched, y = jax.jit(ours), jax.jit(jax.vmap(ours)), data[0]
    runs = {
        "MINOS": lambda: minos(cost, start, y),
        "direct": lambda: ours(y),
        "jit": lambda: jitted(y),
        "vmap": lambda: batched(data),
    }
    (theirs, fit), (direct, found), (jit, _), (batch, _) = race(runs, 10).values()
    ends = np.array([[e.min + e.lower, e.min + e.upper] for e in fit.merrors.values()])
    errors = jc.minimize(partial(cost, jnp), start, (y,), errors=True).stderr
    hesse = np.abs(errors / np.array(minos(cost, start, y, tight=True).errors) - 1).max()
    ratios = (f"{theirs / t:.1f}" for t in (direct, jit, batch / BATCH))
    return [name, f"{hesse:.0e}", mismatch(found, ends), f"{1e3 * theirs:.1f}", *ratios]


def beside_lmfit(y: np.ndarray) -> None:
    def model(x: np.ndarray, size: float, rate: float, level: float) -> np.ndarray:
        return decay(np, x, size, rate, level)

    theirs = lmfit.Model(model).fit(y, x=X, size=3, rate=0.3, level=1).conf_interval(sigmas=[1])
    ends = np.array([[rows[0][1], rows[-1][1]] for rows in theirs.values()])
    found = jc.intervals(jc.curve_fit, partial(decay, jnp), X, y, [3, 0.3, 1], level=LEVEL)
    print(f"Beside lmfit's F-test, the ends differ by {mismatch(found, ends)} of the width.")


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_setting("iminuit", "lmfit")
    cases = problems()
    header = [
        "",
        "Errors beside HESSE",
        "Ends beside MINOS",
        "MINOS (ms)",
        "Ratio, direct",
        "jit",
        "vmap",
    ]
    print_table(header, [beside_minuit(name, *case) for name, case in cases.items()])
    beside_lmfit(cases["Decay, 60 points"][2][0])


if __name__ == "__main__":
    with np.errstate(all="ignore"):
        main()
