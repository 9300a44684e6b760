"""Time and peak memory of the matrix-free methods on 100,000 and 1,000,000 unknowns.

    python -m benchmarks.size

The cost is `problems.chain` around a centre θ. Each row runs in a process of its own, and its
memory is that process's peak less the peak of the same run on 1,000 unknowns.
"""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
from jax import Array

import jaxopt_course as jc
from benchmarks.report import print_setting, print_table

BASELINE, SIZES = 1_000, (100_000, 1_000_000)


def measure(method: str, unknowns: int, differentiate: bool) -> tuple[float, float, float]:
    """Warm seconds, peak megabytes, and the largest error in x or in its derivative."""
    jax.config.update("jax_enable_x64", True)

    def solve(theta: Array) -> Array:
        result = jc.minimize(
            lambda x: jc.problems.chain(x - theta), jnp.zeros(unknowns), method=method, tol=1e-6
        )
        return jnp.where(result.success, result.x, jnp.nan)

    # The solution is 1 + θ, so both it and the gradient of its sum are all ones at θ = 0.
    run = jax.jit(jax.grad(lambda theta: solve(theta).sum()) if differentiate else solve)
    theta = jnp.zeros(unknowns)
    program = run.lower(theta).compile()
    began = time.perf_counter()
    answer = jax.block_until_ready(program(theta))
    elapsed = time.perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return elapsed, peak / (1e6 if sys.platform == "darwin" else 1e3), float(abs(answer - 1).max())


def main() -> None:
    print_setting()
    rows = []
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for method in ("l-bfgs", "cg", "newton-cg"):
            for work in ("solve", "solve and gradient"):
                small, *large = (
                    pool.submit(measure, method, n, work != "solve").result()
                    for n in (BASELINE, *SIZES)
                )
                cells = [f"{t:.2f} s, {peak - small[1]:.0f} MB" for t, peak, _ in large]
                rows.append([method, work, *cells, f"{large[-1][2]:.0e}"])
    print_table(["Method", "Work", *(f"n = {n:,}" for n in SIZES), "Error"], rows)


if __name__ == "__main__":
    main()
