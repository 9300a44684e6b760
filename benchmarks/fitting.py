"""Large fits: two SLAM pose graphs, and a million points, beside SciPy.

python -m benchmarks.fitting [--parts graphs memory tall]
"""

import argparse
import time
import tracemalloc
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse.linalg

import jaxopt_course as jc
from benchmarks import pose_graphs
from benchmarks.data import folder, why_missing
from benchmarks.report import megabytes, print_setting, print_table, race

REFERENCES = {"input_INTEL": 215.8302, "M3500": 137.9130}
# SciPy is stopped after this many seconds, so its ratio may be a lower bound.
PATIENCE = 20


def by_hand(start: np.ndarray, graph: pose_graphs.Graph, goal: float) -> Callable[[], np.ndarray]:
    """Undamped Gauss-Newton on Jacobian blocks from JAX, with `spsolve`, up to the known χ²."""
    errors = jax.jit(pose_graphs.residuals)
    blocks = jax.jit(jax.vmap(jax.jacfwd(pose_graphs.edge_errors, (0, 1))))

    def run() -> np.ndarray:
        poses = start
        while (r := np.ravel(errors(poses, graph))) @ r > goal + 1e-4:
            pairs = np.vstack([graph.first, poses])[graph.ends.T]
            jacobian = pose_graphs.assemble(np.stack(blocks(*pairs, *graph[2:]), 1), graph)
            step = scipy.sparse.linalg.spsolve((jacobian.T @ jacobian).tocsc(), -jacobian.T @ r)
            poses = poses + step.reshape(-1, 3)
        return poses

    return run


def with_scipy(start: np.ndarray, graph: pose_graphs.Graph) -> tuple[float, np.ndarray]:
    errors = jax.jit(lambda x: pose_graphs.residuals(x.reshape(-1, 3), graph).ravel())
    pattern = pose_graphs.assemble(np.ones((len(graph.ends), 2, 3, 3)), graph)
    errors(start.ravel())
    began = time.perf_counter()

    def stop_in_time(_: np.ndarray) -> None:
        if time.perf_counter() - began > PATIENCE:
            raise StopIteration

    found = scipy.optimize.least_squares(
        lambda x: np.array(errors(x)), start.ravel(), jac_sparsity=pattern, callback=stop_in_time
    )
    return time.perf_counter() - began, found.x.reshape(-1, 3)


def compare_on_graph(name: str) -> None:
    start, graph = pose_graphs.load(folder("pose-graphs") / f"{name}.g2o")

    def ours(method: str | None) -> Callable[[], jax.Array]:
        def run() -> jax.Array:
            found = jc.least_squares(
                pose_graphs.residuals, start, graph, method=method, sparsity="auto"
            )
            return jnp.where(found.success, found.x, jnp.nan)

        return run

    runs = {"default": ours(None), "lm": ours("lm")}
    results = race(runs | {"By hand": by_hand(start, graph, REFERENCES[name])})
    results["SciPy"] = with_scipy(start, graph)
    rows = [
        [
            solver,
            f"{t:.2f}",
            f"{t / results['default'][0]:.2f}",
            f"{np.sum(pose_graphs.residuals(x, graph) ** 2):.4f}",
        ]
        for solver, (t, x) in results.items()
    ]
    print_table([name, "Time (s)", "Ratio", "χ²"], rows)


def memory() -> None:
    rows = []
    for copies in (1, 10):
        start, graph = pose_graphs.repeated(
            *pose_graphs.load(folder("pose-graphs") / "M3500.g2o"), copies
        )

        def solve(start: jax.Array, graph: pose_graphs.Graph = graph) -> jc.Result:
            return jc.least_squares(pose_graphs.residuals, start, graph, sparsity="auto")

        program = jax.jit(solve).lower(start).compile()
        tracemalloc.start()
        chi_square = 2 * float(program(start).fun) / copies
        host = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        rows.append(
            [f"{start.size:,}", f"{megabytes(program):.0f}", f"{host:.0f}", f"{chi_square:.4f}"]
        )
    print_table(["Unknowns", "XLA (MB)", "NumPy (MB)", "χ² per copy"], rows)


def tall() -> None:
    def model(xp: object) -> Callable[..., np.ndarray]:
        return lambda t, a, mu, w, b, c: a * xp.exp(-(((t - mu) / w) ** 2) / 2) + b * t + c

    t, guess = np.linspace(-4, 4, 10**6), [2.0, 0.0, 1.0, 0.0, 0.5]
    y = model(np)(t, 3, 0.4, 0.7, 0.1, 1) + np.random.default_rng(0).normal(0, 0.05, t.size)
    results = race(
        {
            "curve_fit": lambda: jc.curve_fit(model(jnp), t, y, guess).x,
            "SciPy": lambda: scipy.optimize.curve_fit(model(np), t, y, guess)[0],
        }
    )
    unit = results["curve_fit"][0]
    rows = [[n, f"{s:.2f}", f"{s / unit:.2f}", f"{p[0]:.6f}"] for n, (s, p) in results.items()]
    print_table(["A million points", "Time (s)", "Ratio", "Height"], rows)


def main() -> None:
    parts = ["graphs", "memory", "tall"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=parts, choices=parts)
    parts = parser.parse_args().parts
    jax.config.update("jax_enable_x64", True)
    print_setting("scipy", "qdldl")
    if "tall" in parts:
        tall()
    if reason := why_missing("pose-graphs"):
        return print(reason)
    if "graphs" in parts:
        for name in REFERENCES:
            compare_on_graph(name)
    if "memory" in parts:
        memory()


if __name__ == "__main__":
    main()
