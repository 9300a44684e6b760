"""Global searches beside SciPy's, and certificates from branch and bound.

    python -m benchmarks.global_search [--keys 20] [--problems shekel ...] [--solvers annealing ...]

A run finds the minimum if its cost is within 1e-4 of it. A cell is the number of keys that did,
and the mean warm time. SciPy gets the cost in NumPy.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxopt_course as jc
from benchmarks.landscapes import LANDSCAPES, Landscape
from benchmarks.report import print_setting, print_table

OURS = ["portfolio", "cma-es", "differential-evolution", "coverings", "annealing"]
SOLVERS = [*OURS, "dual_annealing", "differential_evolution", "branch-and-bound"]


def search(solver: str, landscape: Landscape, keys: int) -> str:
    cost, bounds, minimum = landscape

    def run(key: int) -> float:
        if "_" in solver:
            return getattr(scipy.optimize, solver)(cost, bounds, args=(np,), rng=key).fun
        return float(jc.minimize_global(cost, bounds, (jnp,), method=solver, key=key).fun)

    if "_" not in solver:
        run(0)
    began = time.perf_counter()
    found = sum(run(key) <= minimum + 1e-4 for key in range(keys))
    return f"{found} in {1e3 * (time.perf_counter() - began) / keys:.0f} ms"


def certify(landscape: Landscape) -> str:
    cost, bounds, minimum = landscape
    for _ in range(2):
        began = time.perf_counter()
        result = jc.minimize_global(cost, bounds, (jnp,), method="branch-and-bound", tol=1e-6)
        is_proved = result.success and result.lower_bound - 1e-9 <= minimum <= result.fun + 1e-9
    return (
        f"{'proved' if is_proved else 'not proved'} in {1e3 * (time.perf_counter() - began):.0f} ms"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=20)
    parser.add_argument("--problems", nargs="+", default=list(LANDSCAPES), choices=LANDSCAPES)
    parser.add_argument("--solvers", nargs="+", default=SOLVERS, choices=SOLVERS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_setting("scipy")

    def cell(solver: str, landscape: Landscape) -> str:
        if solver != "branch-and-bound":
            return search(solver, landscape, options.keys)
        return certify(landscape) if len(landscape.bounds) <= 4 else ""

    rows = (
        [name, *(cell(s, LANDSCAPES[name]) for s in options.solvers)] for name in options.problems
    )
    print_table([f"Of {options.keys} keys", *options.solvers], rows)


if __name__ == "__main__":
    main()
