"""Linear, quadratic and integer programs at default settings, beside HiGHS and qpax.

    python -m benchmarks.programs [--parts batches netlib netlib-infeasible maros-meszaros miplib]

A program is solved if its cost is within 1e-6·max(1, |optimum|) of the published one (1e-5 for
MIPLIB, whose figures are rounded), and an infeasible one if it is reported so.
"""

import argparse
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxopt_course as jc
from benchmarks.data import why_missing
from benchmarks.program_data import Instance, instances
from benchmarks.report import print_setting, print_table, race
from jaxopt_course.comparing.timing import timed

METHODS = {
    "netlib": ["simplex", "interior-point"],
    "netlib-infeasible": ["simplex", "interior-point"],
    "maros-meszaros": ["interior-point", "active-set"],
    "miplib": ["simplex"],
}
COUNT, SAMPLE, UNKNOWNS, ROWS = 4096, 128, 10, 20


def attempt(instance: Instance, method: str) -> tuple[str, float]:
    """The outcome, and the warm time in seconds."""
    _, arguments, constant, optimum = instance
    solve = jc.quadprog if "P" in arguments else jc.linprog
    solve(**arguments, method=method, max_steps=1).fun.block_until_ready()
    began = time.perf_counter()
    result = jax.block_until_ready(solve(**arguments, method=method))
    seconds, outcome = time.perf_counter() - began, jc.Status(int(result.status)).name
    if optimum is None:
        return "solved" if outcome == "INFEASIBLE" else outcome, seconds
    allowed = 1e-5 if arguments.get("integrality") else 1e-6
    if result.success:
        is_right = abs(result.fun + constant - optimum) <= allowed * max(1, abs(optimum))
        return "solved" if is_right else "FALSE", seconds
    gap = "" if result.lower_bound is None else f" [{result.lower_bound:.6g}, {result.fun:.6g}]"
    return outcome + gap, seconds


def collection(name: str) -> None:
    rows, solved = [], np.zeros(len(METHODS[name]), int)
    for instance in instances(name):
        outcomes = [attempt(instance, method) for method in METHODS[name]]
        solved += [outcome == "solved" for outcome, _ in outcomes]
        arguments, highs = instance.arguments, ""
        if "c" in arguments:
            highs = f"{timed(lambda a=arguments: scipy.optimize.linprog(**a).fun):.3f} s"
        rows.append([instance.name, *(f"{o}, {s:.3f} s" for o, s in outcomes), highs])
        jax.clear_caches()
    print_table([name, *METHODS[name], "HiGHS"], [*rows, [f"Solved of {len(rows)}", *solved, ""]])


def batches() -> None:
    import qpax

    generator = np.random.default_rng(0)
    A, root = (generator.normal(size=(COUNT, m, UNKNOWNS)) for m in (ROWS, UNKNOWNS))
    b, P = generator.uniform(0.5, 1.5, (COUNT, ROWS)), root @ root.swapaxes(1, 2)
    c = -np.einsum("km,kmn->kn", generator.random((COUNT, ROWS)), A)  # So each LP is bounded.

    def linear(method: str) -> Any:
        def one(c: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
            result = jc.linprog(c, A, b, bounds=(None, None), method=method)
            return jnp.where(result.success, result.fun, jnp.nan)

        return lambda run=jax.jit(jax.vmap(one)): run(c, A, b)  # noqa: B008

    def quadratic(method: str) -> Any:
        def one(P: jax.Array, q: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
            if method == "qpax":
                x = qpax.solve_qp(P, q, A[:0], b[:0], A, b, solver_tol=1e-9, max_iter=60)[0]
                return x @ P @ x / 2 + q @ x
            result = jc.quadprog(P, q, A, b, method=method)
            return jnp.where(result.success, result.fun, jnp.nan)

        return lambda run=jax.jit(jax.vmap(one)): run(P, c, A, b)  # noqa: B008

    def loop() -> np.ndarray:
        problems = zip(c[:SAMPLE], A, b, strict=False)
        return np.array([scipy.optimize.linprog(*p, bounds=(None, None)).fun for p in problems])

    for title, runs in {
        "LPs": {m: linear(m) for m in ("simplex", "interior-point")} | {"SciPy, scaled": loop},
        "QPs": {m: quadratic(m) for m in ("active-set", "interior-point", "qpax")},
    }.items():
        results = race(runs)
        unit, reference = next(iter(results.values()))
        rows = []
        for name, (seconds, costs) in results.items():
            seconds *= COUNT / len(costs)
            agree = np.isclose(costs, reference[: len(costs)], rtol=1e-8).sum()
            rows.append(
                [name, f"{1e3 * seconds:,.0f}", f"{seconds / unit:.1f}", f"{agree} of {len(costs)}"]
            )
        print_table([f"{COUNT:,} {title}", "Time (ms)", "Ratio", "Agree to 1e-8"], rows)


def main() -> None:
    parts = ["batches", *METHODS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=parts, choices=parts)
    parts = parser.parse_args().parts
    jax.config.update("jax_enable_x64", True)
    print_setting("scipy")
    for part in parts:
        if part == "batches":
            batches()
        elif reason := why_missing(part):
            print(reason)
        else:
            collection(part)


if __name__ == "__main__":
    main()
