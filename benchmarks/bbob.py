"""`minimize_global` beside SciPy and pycma, on the multimodal BBOB functions.

    python -m benchmarks.bbob [--quick] [--unsolved] [--keys 3] [--method cma-es] [--log FILE]

A run finds the minimum if its cost is within 1e-4 of it. The rivals get the compiled cost. SciPy's
run with their defaults. pycma doubles its population at each restart, for 20,000·n evaluations,
and alone is told the minimum, so that it stops there.

The rivals take half an hour, so `--log` keeps their outcomes for the next run.
`--quick` runs one key in the most unknowns, and times SciPy's `dual_annealing` afresh.
"""

import argparse
import sys
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import scipy.optimize

import jaxopt_course as jc
from benchmarks.bbob_functions import FUNCTIONS, instance
from benchmarks.report import print_setting, print_table
from benchmarks.resumable import outcomes

RIVALS = ["differential_evolution", "dual_annealing", "pycma"]
WITHIN = 1e-4
Outcome = tuple[float, float]  # The cost and the seconds.


def run_rival(rival: str, name: str, size: str, number: str) -> Outcome:
    n, seed = int(size), int(number)
    problem = instance(name, n, seed)
    compiled = jax.jit(lambda x: FUNCTIONS[name](x, problem))

    def cost(x: np.ndarray) -> float:
        return float(np.asarray(compiled(x)))

    cost(np.zeros(n))
    began = time.perf_counter()
    if rival == "pycma":
        lowest = _pycma(cost, n, seed)
    else:
        lowest = getattr(scipy.optimize, rival)(cost, [(-5, 5)] * n, rng=seed).fun
    return float(lowest), round(time.perf_counter() - began, 3)


def _pycma(cost: Callable[[np.ndarray], float], n: int, seed: int) -> float:
    import cma

    random, values = np.random.default_rng(seed), []

    def recorded(x: np.ndarray) -> float:
        values.append(cost(x))
        return values[-1]

    options = {"bounds": [-5, 5], "maxfevals": 20_000 * n, "ftarget": WITHIN, "seed": seed + 1}
    options |= {"verbose": -9, "verb_log": 0}
    cma.fmin2(recorded, lambda: random.uniform(-4, 4, n), 2, options, restarts=9)
    return min(values)


def set_up() -> Callable[..., Outcome]:
    jax.config.update("jax_enable_x64", True)
    return run_rival


def run_ours(method: str | None, name: str, n: int, seed: int, key: int) -> Outcome:
    problem = instance(name, n, seed)
    began = time.perf_counter()
    result = jc.minimize_global(FUNCTIONS[name], [(-5, 5)] * n, (problem,), method=method, key=key)
    return float(result.fun), time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--unsolved", action="store_true", help="also what no rival solves")
    parser.add_argument("--instances", type=int, default=3)
    parser.add_argument("--keys", type=int, default=3)
    parser.add_argument("--sizes", type=int, nargs="+", default=[5, 10])
    parser.add_argument("--functions", nargs="+", default=list(FUNCTIONS), choices=FUNCTIONS)
    parser.add_argument("--method")
    parser.add_argument("--log", type=Path)
    options = parser.parse_args()
    set_up()
    print_setting("scipy")

    seeds, keys = range(options.instances), range(1 if options.quick else options.keys)
    cases = [(name, n) for n in options.sizes for name in options.functions]
    jobs = [(r, name, str(n), str(seed)) for seed in seeds for name, n in cases for r in RIVALS]
    logged = outcomes(set_up, jobs, 300, options.log)

    rows, found, ratios = [], [], []
    for name, n in cases:
        rivals = {r: np.array([logged[r, name, str(n), str(s)] for s in seeds]) for r in RIVALS}
        solvers = [runs for runs in rivals.values() if np.any(runs[:, 0] <= WITHIN)]
        if not (solvers or options.unsolved) or (options.quick and n < max(options.sizes)):
            continue
        run_ours(options.method, name, n, 0, 0)
        ours = np.array(
            [run_ours(options.method, name, n, s, 100 * s + k) for s in seeds for k in keys]
        )
        rows.append([f"{name}, {n}", *map(_cell, [ours, *rivals.values()])])
        if options.quick:
            rows[-1].append(f"{1e3 * run_rival('dual_annealing', name, str(n), '0')[1]:,.0f}")
        print(*rows[-1][:2], end="; ", file=sys.stderr, flush=True)
        if solvers:
            found.extend(ours[:, 0] <= WITHIN)
            fastest = (min(r[:, 1].mean() for r in some) for some in (solvers, rivals.values()))
            ratios.append([seconds / ours[:, 1].mean() for seconds in fastest])

    header = ["Function, unknowns", options.method or "default", *RIVALS]
    print_table(header + ["dual_annealing now"] * options.quick, rows)
    of_solver, of_any = np.exp(np.mean(np.log(ratios), axis=0))
    print(f"On the {len(ratios)} that a rival solves, {sum(found)} of {len(found)} runs succeed.")
    print(f"Ratio of the fastest rival that solves it: {of_solver:.2f} (geometric mean).")
    print(f"Ratio of the fastest rival, right or wrong: {of_any:.2f}.")


def _cell(runs: np.ndarray) -> str:
    """The runs that found the minimum, and the mean time in ms."""
    return f"{np.sum(runs[:, 0] <= WITHIN)}/{len(runs)} ({1e3 * runs[:, 1].mean():,.0f})"


if __name__ == "__main__":
    main()
