"""The fixed costs: a call without `jit`, and the import."""

import os
import subprocess
import sys
import tempfile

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


def import_time(rounds: int) -> float:
    """With bytecode, as an installed package has. The first round writes it."""
    with tempfile.TemporaryDirectory() as cache:
        settings = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": cache}
        command = [sys.executable, "-c", IMPORT]
        return min(float(subprocess.check_output(command, env=settings)) for _ in range(rounds))


def measure(quick: bool) -> None:
    def solve(x0: Array) -> jc.Result:
        return jc.minimize(jc.problems.rosenbrock, x0)

    start, jitted = jnp.array([-1.2, 1.0]), jax.jit(solve)
    calls = race({"jitted": lambda: jitted(start).x, "plain": lambda: solve(start).x}, rounds=300)
    rows = [[f"A {name} call on Rosenbrock", f"{1e6 * t:.0f} µs"] for name, (t, _) in calls.items()]
    imported = ["The import, after JAX's", f"{import_time(2 if quick else 5):.2f} s"]
    print_table(["Overhead", "Time"], [*rows, imported])
