"""Large sparse problems at default settings, beside native solvers.

    python -m benchmarks.large [--parts control memory flow bundle graph bratu]
        [--problems rocket ...] [--sizes 900 30000]

Times are warm, and leave out the building of a rival's model. Memory is what XLA holds, plus the
peak of NumPy's arrays. QDLDL's own factor is not counted.
"""

import argparse
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse

import jaxopt_course as jc
from benchmarks import bundle_adjustment, cops, spatial_graphs
from benchmarks.data import folder, why_missing
from benchmarks.report import megabytes, print_setting, print_table

Run = Callable[[], tuple[bool, float, int]]  # Success, the cost, and the steps.
HEADER = [
    "Seconds",
    "Cost",
    "Steps",
    "Rival's seconds",
    "Its cost",
    "Its steps",
    "Ratio",
]


def ours(solve: Callable[..., jc.Result], *args: Any, **options: Any) -> Run:
    def run() -> tuple[bool, float, int]:
        result = solve(*args, **options)
        return bool(result.success), float(result.fun), int(result.nit)

    run()
    return run


def cells(*runs: Run) -> list[str]:
    row, times = [], []
    for run in runs:
        began, (success, cost, steps) = time.perf_counter(), run()
        times.append(time.perf_counter() - began)
        row += [f"{times[-1]:.3f}", f"{cost:.9g}" + " FAILED" * (not success), str(steps)]
    return [*row, f"{times[-1] / times[0]:.2f}"]


def minimize(problem: cops.Problem, start: Any) -> jc.Result:
    cost, eq = partial(problem.cost, jnp), partial(problem.eq, jnp)
    return jc.minimize(cost, start, bounds=problem.bounds or None, eq=eq, sparsity="auto")


def ipopt(problem: cops.Problem) -> Run:
    import casadi

    v = {name: casadi.SX.sym(name, len(start)) for name, start in problem.start.items()}
    model = {"x": casadi.vertcat(*v.values()), "f": problem.cost(casadi, v)}
    model["g"] = casadi.vertcat(*problem.eq(casadi, v))
    quiet = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False}
    solver = casadi.nlpsol("solver", "ipopt", model, quiet)

    def side(k: int, endless: float) -> np.ndarray:
        ends = {name: problem.bounds.get(name, (None, None))[k] for name in v}
        return np.concatenate(
            [np.full(v[n].numel(), endless if e is None else e) for n, e in ends.items()]
        )

    start = np.concatenate(list(problem.start.values()))
    given = {"x0": start, "lbx": side(0, -np.inf), "ubx": side(1, np.inf), "lbg": 0, "ubg": 0}

    def run() -> tuple[bool, float, int]:
        cost = float(solver(**given)["f"])
        return solver.stats()["success"], cost, solver.stats()["iter_count"]

    return run


def control(options: argparse.Namespace) -> None:
    for size in options.sizes:
        rows = []
        for name in options.problems:
            problem = cops.PROBLEMS[name](size)
            rows.append([name, *cells(ours(minimize, problem, problem.start), ipopt(problem))])
            jax.clear_caches()
        print_table([f"{size:,} unknowns, beside Ipopt", *HEADER], rows)


def memory(options: argparse.Namespace) -> None:
    rows = []
    for size in (3_000, 30_000):
        problem = cops.oscillator(size)
        program = jax.jit(partial(minimize, problem)).lower(problem.start).compile()
        tracemalloc.start()
        jax.block_until_ready(program(problem.start))
        rows.append(
            [
                f"{size:,}",
                f"{megabytes(program):.1f}",
                f"{tracemalloc.get_traced_memory()[1] / 1e6:.1f}",
            ]
        )
        tracemalloc.stop()
    print_table(["The oscillator's unknowns", "XLA (MB)", "NumPy (MB)"], rows)


def network(side: int) -> dict[str, Any]:
    """The cheapest flow over a square grid of two-way streets. One of its rows is redundant."""
    generator, nodes = np.random.default_rng(0), np.arange(side**2).reshape(side, side)
    pairs = np.hstack([[n[:-1].ravel(), n[1:].ravel()] for n in (nodes, nodes.T)])
    arcs = np.hstack([pairs, pairs[::-1]])
    count, supply = arcs.shape[1], generator.normal(size=side**2)
    entries = np.repeat([1.0, -1.0], count), (arcs.ravel(), np.tile(np.arange(count), 2))
    return {
        "c": generator.uniform(1, 10, count),
        "A_eq": scipy.sparse.csr_array(entries),
        "b_eq": supply - supply.mean(),
        "bounds": np.c_[np.zeros(count), generator.uniform(2, 6, count)],
    }


def flow(options: argparse.Namespace) -> None:
    rows = []
    for program in map(network, (48, 150)):

        def highs(program: dict[str, Any] = program) -> tuple[bool, float, int]:
            result = scipy.optimize.linprog(**program, method="highs-ipm")
            return result.success, result.fun, result.nit

        rows.append(
            [
                "{:,} x {:,}".format(*program["A_eq"].shape),
                *cells(ours(jc.linprog, **program), highs),
            ]
        )
    print_table(["Network flow, beside HiGHS's interior point", *HEADER], rows)


def bundle(options: argparse.Namespace) -> None:
    start, views = bundle_adjustment.load(
        folder("bundle-adjustment") / "problem-49-7776-pre.txt.bz2"
    )
    split, pattern = start[0].size, bundle_adjustment.pattern(views, len(start[0]))

    def flat(x: np.ndarray) -> np.ndarray:
        scene = x[:split].reshape(-1, 9), x[split:].reshape(-1, 3)
        return bundle_adjustment.residuals(scene, views, np).ravel()

    def theirs() -> tuple[bool, float, int]:
        x0 = np.append(*start)
        result = scipy.optimize.least_squares(
            flat, x0, jac_sparsity=pattern, x_scale="jac", ftol=1e-4
        )
        return result.success, result.cost, result.njev

    solve = partial(
        ours, jc.least_squares, bundle_adjustment.residuals, start, views, sparsity="auto"
    )
    rows = [
        ["To the end", *cells(solve(), theirs)],
        ["5 steps", *cells(solve(max_steps=5), theirs)],
    ]
    print_table(["Ladybug-49, beside SciPy", *HEADER], rows)


def graph(options: argparse.Namespace) -> None:
    import gtsam

    path = folder("pose-graphs") / "sphere2500.g2o"
    factors, start = gtsam.readG2o(str(path), True)

    def theirs() -> tuple[bool, float, int]:
        solver = gtsam.LevenbergMarquardtOptimizer(factors, start)
        return True, factors.error(solver.optimize()), solver.iterations()

    solve = ours(
        jc.least_squares, spatial_graphs.residuals, *spatial_graphs.load(path), sparsity="auto"
    )
    print_table(["Beside GTSAM", *HEADER], [["sphere2500", *cells(solve, theirs)]])


def bratu(options: argparse.Namespace) -> None:
    def equations(u: jax.Array) -> jax.Array:
        v = jnp.pad(u, 1)
        neighbours = v[2:, 1:-1] + v[:-2, 1:-1] + v[1:-1, 2:] + v[1:-1, :-2]
        return neighbours - 4 * u + 6 * jnp.exp(u) / (len(u) + 1) ** 2

    runs = {n: ours(jc.root, equations, np.zeros((n, n)), sparsity="auto") for n in (95, 300)}
    print_table(
        ["Bratu's unknowns", "Seconds", "Residual", "Steps"],
        [[n**2, *cells(r)[:3]] for n, r in runs.items()],
    )


def main() -> None:
    parts = {part.__name__: part for part in (control, memory, flow, bundle, graph, bratu)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=parts, choices=parts)
    parser.add_argument("--problems", nargs="+", default=cops.PROBLEMS, choices=cops.PROBLEMS)
    parser.add_argument("--sizes", nargs="+", type=int, default=[900, 30_000])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_setting("scipy", "qdldl")
    for name in options.parts:
        data = {"bundle": "bundle-adjustment", "graph": "pose-graphs"}.get(name)
        reason = data and why_missing(data)
        print(reason) if reason else parts[name](options)


if __name__ == "__main__":
    main()
