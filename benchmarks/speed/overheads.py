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
    def cost(x: Array) -> Array:
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    start, jitted_cost = jnp.array([-1.2, 1.0]), jax.jit(cost)
    jitted = jax.jit(lambda x0: jc.minimize(cost, x0))
    calls = {
        "A solve of Rosenbrock under jit": lambda: jitted(start).x,
        "A direct call on a jitted cost": lambda: jc.minimize(jitted_cost, start).x,
        "A direct call on a plain cost": lambda: jc.minimize(cost, start).x,
        "Tracing that cost alone": lambda: bool(jax.make_jaxpr(lambda x: cost(x))(start)),
    }
    rows = [[name, f"{1e6 * t:.0f} µs"] for name, (t, _) in race(calls, rounds=300).items()]
    imported = ["The import, after JAX's", f"{import_time(2 if quick else 5):.2f} s"]
    print_table(["Overhead", "Time"], [*rows, imported])
