"""Speed with constraints and with bounds, beside SciPy with compiled derivatives.

python -m benchmarks.constraints [--parts batch chain dense million]
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

import jaxopt_course as jc
from benchmarks.report import for_scipy, megabytes, print_setting, print_table, race
from jaxopt_course.comparing.timing import timed

STARTS, SAMPLE = 1024, 128


def batch() -> None:
    def cost(x: Array) -> Array:
        return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]

    rows = {"eq": lambda x: x @ x - 40, "ineq": lambda x: jnp.prod(x) - 25}
    starts = np.random.default_rng(0).uniform(1, 5, (STARTS, 4))
    ours = jax.jit(jax.vmap(lambda x0: jc.minimize(cost, x0, bounds=(1, 5), **rows).success))
    fun, jac = for_scipy(cost), for_scipy(jax.grad(cost))
    given = [
        {"type": k, "fun": for_scipy(f), "jac": for_scipy(jax.grad(f))} for k, f in rows.items()
    ]

    def slsqp(x0: np.ndarray) -> bool:
        return scipy.optimize.minimize(
            fun, x0, jac=jac, bounds=[(1, 5)] * 4, constraints=given
        ).success

    results = race(
        {
            "interior-point": lambda: ours(starts),
            "SLSQP, scaled": lambda: list(map(slsqp, starts[:SAMPLE])),
        }
    )
    unit = results["interior-point"][0]
    table = [
        [
            name,
            f"{1e3 * t * STARTS / len(ok):,.0f}",
            f"{t * STARTS / len(ok) / unit:.1f}",
            f"{np.sum(ok)} of {len(ok)}",
        ]
        for name, (t, ok) in results.items()
    ]
    print_table(["Hock-Schittkowski 71", "Time (ms)", "Ratio", "Converged"], table)


def capped_chain(n: int) -> tuple[np.ndarray, jax.stages.Compiled]:
    """Upper bounds, of which a third are active, and the solve."""
    upper = np.where(np.arange(n) % 3 == 0, 0.5, 2)

    def solve(upper: Array) -> Array:
        return jc.minimize(jc.problems.chain, jnp.zeros(n), bounds=jc.Bounds(-2, upper), tol=1e-6).x

    return upper, jax.jit(solve).lower(upper).compile()


def projected_gradient(x: np.ndarray, upper: np.ndarray) -> str:
    return f"{abs(np.minimum(x - jax.grad(jc.problems.chain)(x), upper) - x).max():.0e}"


def chain() -> None:
    upper, ours = capped_chain(100_000)
    both, bounds = jax.jit(jax.value_and_grad(jc.problems.chain)), scipy.optimize.Bounds(-2, upper)

    def theirs() -> np.ndarray:
        options = {"gtol": 1e-6, "ftol": 0}
        return scipy.optimize.minimize(both, 0 * upper, jac=True, bounds=bounds, options=options).x

    results = race({"l-bfgs-b": lambda: ours(upper), "SciPy": theirs}, rounds=1)
    unit = results["l-bfgs-b"][0]
    rows = [
        [name, f"{t:.1f}", f"{t / unit:.1f}", projected_gradient(x, upper)]
        for name, (t, x) in results.items()
    ]
    print_table(["100,000 unknowns", "Time (s)", "Ratio", "Projected gradient"], rows)


def million() -> None:
    upper, ours = capped_chain(10**6)
    answers = []
    seconds = timed(lambda: answers.append(np.asarray(ours(upper))))
    row = f"{seconds:.0f}", f"{megabytes(ours):.0f}", projected_gradient(answers[0], upper)
    print_table(["A million unknowns: time (s)", "Memory (MB)", "Projected gradient"], [row])


def dense() -> None:
    """The chain on a ball, with a tenth as many equalities as unknowns."""
    rows = []
    for n in (100, 300, 1000):
        constraints = {
            "eq": lambda x: x[::10] - x[1::10] ** 2,
            "ineq": lambda x: x.size / 2 - x @ x,
            "sparsity": "dense",
        }
        run = jax.jit(lambda x0, c=constraints: jc.minimize(jc.problems.chain, x0, **c))
        seconds, result = race({"": lambda run=run, n=n: run(jnp.full(n, 0.5))}, rounds=1)[""]
        rows.append([n, f"{seconds:.3f}", int(result.nit), bool(result.success)])
    print_table(["Interior point: unknowns", "Time (s)", "Steps", "Converged"], rows)


def main() -> None:
    parts = {part.__name__: part for part in (batch, chain, dense, million)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=list(parts), choices=parts)
    chosen = parser.parse_args().parts
    jax.config.update("jax_enable_x64", True)
    print_setting("scipy")
    for name in chosen:
        parts[name]()


if __name__ == "__main__":
    main()
