"""Time and peak memory of the matrix-free methods on 100,000 and 1,000,000 unknowns.

    python -m benchmarks.size

The cost is `problems.chain` around a centre θ. Memory is what XLA reserves for the compiled
program: its arguments, its outputs and its temporaries.
"""

import time

import jax
import jax.numpy as jnp
from jax import Array

import jaxopt_course as jc
from benchmarks.report import megabytes, print_setting, print_table

SIZES = 100_000, 1_000_000


def measure(method: str, unknowns: int, differentiate: bool) -> tuple[float, float, float]:
    """Warm seconds, peak megabytes, and the largest error in x or in its derivative."""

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
    return elapsed, megabytes(program), float(abs(answer - 1).max())


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_setting()
    rows = []
    for method in ("l-bfgs", "cg", "newton-cg"):
        for work in ("solve", "solve and gradient"):
            runs = [measure(method, n, work != "solve") for n in SIZES]
            cells = [f"{seconds:.1f} s, {memory:.0f} MB" for seconds, memory, _ in runs]
            rows.append([method, work, *cells, f"{runs[-1][2]:.0e}"])
    print_table(["Method", "Work", *(f"n = {n:,}" for n in SIZES), "Error"], rows)


if __name__ == "__main__":
    main()
