"""Batches of fits beside MINPACK in compiled code, and beside NLSQ.

    python -m benchmarks.native

MINPACK's `lmder` is called in a loop compiled by Numba, with a coded Jacobian, on one core. NLSQ
has no batch mode, so it gets a Python loop over a sample. Each runs at its usual tolerances, which
for this library is to rounding. It needs the `native` extra.
"""

import importlib.util
import logging
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from cminpack_numba import lmder, lmder_sig
from numba import carray, cfunc, njit, types

import jaxopt_course as jc
from benchmarks.report import print_setting, print_table, race
from benchmarks.speed.workloads import ASKED, WORKLOADS, Workload

COUNT, SAMPLE = 4096, 64


@njit(inline="always")
def peak(p: Any, i: int, row: Any, wants_row: bool) -> float:
    u = (-4 + 8 * i / 63 - p[1]) / p[2]
    bell = math.exp(-u * u / 2)
    if wants_row:
        row[0, i], row[3, i] = bell, 1
        row[1, i] = p[0] * bell * u / p[2]
        row[2, i] = row[1, i] * u
    return p[0] * bell + p[3]


@njit(inline="always")
def damped_sine(p: Any, i: int, row: Any, wants_row: bool) -> float:
    t = 5 * i / 99
    decay, phase = math.exp(-p[1] * t), p[2] * t + p[3]
    wave = decay * math.cos(phase)
    if wants_row:
        row[0, i], row[1, i], row[4, i] = wave, -p[0] * t * wave, 1
        row[3, i] = -p[0] * decay * math.sin(phase)
        row[2, i] = row[3, i] * t
    return p[0] * wave + p[4]


def minpack(model: Any, work: Workload) -> Callable[[], tuple[np.ndarray, np.ndarray]]:
    @cfunc(lmder_sig)
    def callback(
        data: Any, m: int, n: int, x: Any, fvec: Any, fjac: Any, stride: int, task: int
    ) -> int:
        p, y, residuals = carray(x, n), carray(data, m, types.float64), carray(fvec, m)
        columns = carray(fjac, (n, stride))
        for i in range(m):
            value = model(p, i, columns, task == 2)
            if task == 1:
                residuals[i] = value - y[i]
        return 0

    @njit
    def fit_all(address: int, start: np.ndarray, items: np.ndarray) -> Any:
        answers, evaluations = np.empty((len(items), len(start))), np.empty((len(items), 2))
        for k in range(len(items)):
            found = lmder(address, items.shape[1], start, udata=items[k])
            answers[k], evaluations[k, 0], evaluations[k, 1] = found[0], found[-3], found[-2]
        return answers, evaluations

    items = np.array(work.items)
    return lambda: fit_all(callback.address, work.start(None), items)


def nlsq_loop(work: Workload) -> Callable[[], tuple[np.ndarray, None]]:
    import nlsq

    logging.disable(logging.WARNING)  # It reports every step.
    fitter, zeros = nlsq.CurveFit(), np.zeros(work.items.shape[1])

    def model(_: Any, *p: Any) -> Any:
        return work.residuals(jnp.stack(p), zeros)

    def fit(y: np.ndarray) -> np.ndarray:
        return fitter.curve_fit(model, zeros, y, p0=work.start(None)).x

    return lambda: (np.stack([fit(y) for y in np.array(work.items[:SAMPLE])]), None)


def ours(work: Workload, tol: float | None) -> Callable[[], Any]:
    def fit(y: Any) -> Any:
        found = jc.least_squares(work.residuals, work.start(y), (y,), tol=tol)
        return found.x, jnp.stack([found.nfev, found.nfev])

    batch = jax.jit(jax.vmap(fit))
    return lambda: batch(work.items)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_setting("numba", "cminpack-numba")
    for name, model in ("peaks", peak), ("damped-sine", damped_sine):
        work = WORKLOADS[name](COUNT)
        runs = {"jaxopt_course": ours(work, None), f"The same, tol={ASKED:g}": ours(work, ASKED)}
        runs["MINPACK"] = minpack(model, work)
        if importlib.util.find_spec("nlsq"):  # It needs Python 3.12.
            runs["NLSQ, scaled"] = nlsq_loop(work)
        outcomes = race(runs, rounds=5)
        unit, (best, _) = outcomes["jaxopt_course"]
        rows = []
        for solver, (seconds, (x, counts)) in outcomes.items():
            seconds *= COUNT / len(x)
            tally = "" if counts is None else "{:.1f}, {:.1f}".format(*np.mean(counts, axis=0))
            solved = int(work.solved(x, jax.vmap(work.cost)(best, work.items)).sum())
            times = f"{1e3 * seconds:,.0f}", f"{seconds / unit:.2f}"
            rows.append([solver, *times, tally, f"{solved} of {len(x)}"])
        print_table([name, "Time (ms)", "Ratio", "Residuals, Jacobians", "Solved"], rows)


if __name__ == "__main__":
    main()
