"""The wait for the first answer, beside the quickest of optax and Optimistix.

    python -m benchmarks.first_call [--rows fit root ...] [--rounds N] [--jit]

Each wait is timed in a fresh process with no compilation cache, after the imports and after JAX
has compiled something trivial. It covers tracing, compiling and solving, and the answer is checked.
The best round counts. This library is called directly, or with --jit as the peers are: under `jit`.
"""

import argparse
import importlib
import os
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import Array

import jaxopt_course as jc
from benchmarks import peers
from benchmarks.jobs import (
    INPUTS,
    NOISY,
    TIMES,
    WEIGHTS,
    circle_and_curve,
    control_a_pendulum,
    decay,
    diffrax_misfit,
    gaussian_process,
    hock_schittkowski_71,
    layer,
    layer_gradient,
    misfit,
    ode_misfit,
    python_loop,
    rosenbrock,
)
from benchmarks.report import print_setting, print_table

OURS, STEPS = "jaxopt_course", 5_000
VALLEY_START = np.array([-1.2, 1.0])

Solve = Callable[[Array], Array]


def newton(x0: Array) -> tuple[Array, None]:
    solver = optimistix.Newton(rtol=1e-10, atol=1e-10)
    return optimistix.root_find(lambda x, _: circle_and_curve(x), solver, x0).value, None


def minimisers(cost: Solve) -> dict[str, Callable[[Array], Any]]:
    return {
        "Optimistix": peers.optimistix_bfgs(cost, 1e-8, STEPS),
        "optax": peers.optax_lbfgs(cost, 1e-5, STEPS),
    }


def fitters(residuals: Solve) -> dict[str, Callable[[Array], Any]]:
    squares = minimisers(lambda p: jnp.sum(residuals(p) ** 2))
    return squares | {"Optimistix": peers.optimistix_lm(residuals, 1e-8, STEPS)}


def iterated_layer(weights: Array) -> tuple[Array, bool]:
    solver = optimistix.FixedPointIteration(rtol=1e-10, atol=1e-10)
    return optimistix.fixed_point(layer, solver, 0 * INPUTS, weights).value, True


def gradient_of_sum(solve: Callable[[Array], Any]) -> Callable[[Array], Any]:
    def total(weights: Array) -> tuple[Array, Array]:
        x, success = solve(weights)
        return jnp.sum(x), success

    return jax.grad(total, has_aux=True)


@dataclass
class Row:
    ours: Callable[[Array], Any]  # It returns a `Result`, or x and whether that is a success.
    start: Any
    answer: Any
    rivals: dict[str, Callable[[Array], Any]] | None = None  # If not, those of "minimize" count.
    transform: Callable[[Any], Any] | None = None  # With one, this library is under `jit` too.


def rows() -> dict[str, Row]:
    def minimize(cost: Solve, start: Any, answer: Any) -> Row:
        return Row(partial(jc.minimize, cost), start, answer, minimisers(cost))

    def fit(residuals: Solve, start: Any, answer: Any) -> Row:
        return Row(partial(jc.least_squares, residuals), start, answer, fitters(residuals))

    starts, truth = np.random.default_rng(0).uniform(-2, 2, (256, 2)), [3, 0.7, 0.5]
    return {
        "minimize": minimize(rosenbrock, VALLEY_START, 1),
        "batch": replace(minimize(rosenbrock, starts, 1), transform=jax.vmap),
        "fit": fit(misfit, np.ones(3), truth),
        "root": Row(
            partial(jc.root, circle_and_curve), [1, -1], [1, -1.73], {"Optimistix": newton}
        ),
        "ODE fit": fit(ode_misfit, [1.2, 0.3], [1, 0.5]),
        "Cholesky": minimize(gaussian_process, [0, 0, -3], [2.005, 1.897, -8.158]),
        "Python loop": minimize(python_loop, np.ones(3), truth),
        "curve_fit": Row(
            partial(jc.curve_fit, decay, TIMES, NOISY), [1] * 3, truth, fitters(misfit)
        ),
        "constraints": Row(hock_schittkowski_71, [1, 5, 5, 1], [1, 4.743, 3.821, 1.379]),
        "bounds": Row(partial(jc.minimize, rosenbrock, bounds=(-2, 0.5)), [-1, 0], [0.5, 0.25]),
        "linprog": Row(lambda c: jc.linprog(c, [[1, 1], [2, 1]], [4, 6]), [-3, -2], 2),
        "diffrax fit": replace(
            fit(diffrax_misfit, [1.2, 0.3], [1, 0.5]),
            rivals={"Optimistix": peers.optimistix_lm(diffrax_misfit, 1e-8, STEPS)},
        ),
        "batch of fits": replace(fit(misfit, np.ones((256, 3)), truth), transform=jax.vmap),
        "layer gradient": Row(
            lambda weights: jc.fixed_point(layer, 0 * INPUTS, (weights,)),
            WEIGHTS / 10,
            layer_gradient(WEIGHTS / 10),
            {"Optimistix": iterated_layer},
            gradient_of_sum,
        ),
        "scan": Row(control_a_pendulum, [0.5, 0], 0, transform=jax.jit),
        "scan, no rescue": Row(
            partial(control_a_pendulum, rescue=False), [0.5, 0], 0, transform=jax.jit
        ),
    }


HEADLINE = "minimize", "batch", "fit", "root", "ODE fit", "Cholesky", "Python loop"


def wait(name: str, solver: str, jitted: bool) -> float:
    row = rows()[name]
    start = np.array(row.start, float)

    def solve(x0: Array) -> tuple[Array, Array]:
        if solver != OURS:
            return (row.rivals or {})[solver](x0)[0], True
        found = row.ours(x0)
        return (found.x, found.success) if isinstance(found, jc.Result) else found

    run = row.transform(solve) if row.transform else solve
    run = jax.jit(run) if jitted or row.transform or solver != OURS else run
    if name == "diffrax fit":
        importlib.import_module("diffrax")
    jax.jit(lambda x: jnp.sin(x) + 1)(1.0).block_until_ready()
    began = time.perf_counter()
    x, success = jax.device_get(run(start))
    elapsed = time.perf_counter() - began
    is_right = np.all(success) and np.allclose(x, row.answer, rtol=0.05, atol=1e-6)
    if solver == OURS and not is_right:
        raise RuntimeError(f"{name} ended at {x}")
    return elapsed if is_right else np.inf


def in_fresh_process(name: str, solver: str, jitted: bool) -> float:
    command = [sys.executable, "-m", "benchmarks.first_call", "--child", name, solver]
    settings = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    root = Path(__file__).parents[1]
    return float(subprocess.check_output(command + ["--jit"] * jitted, env=settings, cwd=root))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=rows(), default=list(rows()))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--jit", action="store_true")
    parser.add_argument("--child", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.child:
        return print(wait(*options.child, options.jit))
    print_setting("optax", "optimistix")

    waits: dict[str, dict[str, float]] = {}
    for name in dict.fromkeys(["minimize", *options.rows]):
        solvers = [OURS, *(rows()[name].rivals or ())]
        times = [
            [in_fresh_process(name, solver, options.jit) for solver in solvers]
            for _ in range(options.rounds)
        ]
        waits[name] = dict(zip(solvers, np.min(times, axis=0), strict=True))
    table, ratios = [], {}
    for name, (ours, *rivals) in ((name, times.items()) for name, times in waits.items()):
        usual = "Optimistix on Rosenbrock", waits["minimize"]["Optimistix"]
        peer, seconds = min(rivals or [usual], key=lambda rival: rival[1])
        ratios[name] = ours[1] / seconds
        table.append([name, f"{ours[1]:.2f}", peer, f"{seconds:.2f}", f"{ratios[name]:.2f}"])
    print_table(["First answer", "Wait (s)", "Quickest peer", "Its wait (s)", "Ratio"], table)
    if ratios.keys() >= set(HEADLINE):
        mean = np.exp(np.mean(np.log([ratios[name] for name in HEADLINE])))
        print(f"Geometric mean of the first {len(HEADLINE)} ratios: {mean:.2f}")


if __name__ == "__main__":
    main()
