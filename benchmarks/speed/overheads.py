"""The fixed costs: a call without `jit`, and the import."""

import subprocess
import sys

import jax
import jax.numpy as jnp
from jax import Array

import jaxopt_course as jc
from benchmarks.report import print_table, race

IMPORT = """
import time, jax
began = time.perf_counter()
import jaxopt_course
print(time.perf_counter() - began)
"""


def measure(quick: bool) -> None:
    def solve(x0: Array) -> jc.Result:
        return jc.minimize(jc.problems.rosenbrock, x0)

    start, jitted = jnp.array([-1.2, 1.0]), jax.jit(solve)
    calls = race({"jitted": lambda: jitted(start).x, "plain": lambda: solve(start).x}, rounds=300)
    rows = [[f"A {name} call on Rosenbrock", f"{1e6 * t:.0f} µs"] for name, (t, _) in calls.items()]
    command = [sys.executable, "-c", IMPORT]
    seconds = min(float(subprocess.check_output(command)) for _ in range(2 if quick else 5))
    print_table(["Overhead", "Time"], [*rows, ["The import, after JAX's", f"{seconds:.2f} s"]])
