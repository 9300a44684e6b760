"""Unconstrained CUTEst problems at default settings, beside SciPy, optax and Optimistix.

    python -m benchmarks.cutest [--solvers newton scipy:trust-exact ...] [--perturb SEED]

A problem is solved if f ≤ best + 1e-6·max(1, |best|), so another local minimum is a miss. A
success is false if a tight local solve from there lowers f by more than 1e-4·max(1, |f|).
"""

import argparse
import csv
import functools
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import scipy.optimize
from jax import Array
from jax.flatten_util import ravel_pytree

import jaxopt_course as jc
from benchmarks import peers
from benchmarks.data import folder, why_missing
from benchmarks.report import print_setting, print_table

SOLVERS = [
    *["newton", "scipy:trust-exact", "newton-cg", "scipy:trust-ncg", "scipy:Newton-CG"],
    *["default", "scipy:BFGS", "optimistix", "l-bfgs", "optax", "scipy:L-BFGS-B"],
    *["cg", "scipy:CG", "steepest-descent", "nelder-mead", "scipy:Nelder-Mead"],
]


@dataclass(eq=False)
class Case:
    name: str
    fun: Callable[[Array], Array]
    start: np.ndarray
    best: float

    @functools.cached_property
    def derivatives(self) -> list[Callable[[np.ndarray], np.ndarray]]:
        functions = map(jax.jit, (self.fun, jax.grad(self.fun), jax.hessian(self.fun)))
        return [lambda x, function=function: np.array(function(x)) for function in functions]

    def scipy(self, method: str, start: np.ndarray, **options: Any) -> tuple[np.ndarray, bool]:
        fun, jac, hess = self.derivatives
        given = (
            {"jac": jac, "hess": hess} if "trust" in method or "Newton" in method else {"jac": jac}
        )
        try:
            with warnings.catch_warnings(action="ignore"):
                result = scipy.optimize.minimize(
                    fun, start, method=method, options=options, **given
                )
        except (ValueError, np.linalg.LinAlgError):  # It met a Hessian that is not finite.
            return start, False
        return result.x, result.success

    def solve(self, solver: str) -> tuple[np.ndarray, bool]:
        if solver.startswith("scipy:"):
            return self.scipy(solver.removeprefix("scipy:"), self.start)
        if solver == "optax":
            return jax.jit(peers.optax_lbfgs(self.fun, 1e-6, 10_000))(self.start)
        if solver == "optimistix":
            return jax.jit(peers.optimistix_bfgs(self.fun, 1e-8, 10_000))(self.start)
        result = jc.minimize(self.fun, self.start, method=None if solver == "default" else solver)
        return result.x, result.success

    def value(self, x: np.ndarray) -> float:
        return float(self.derivatives[0](x))

    def is_solved(self, x: np.ndarray) -> bool:
        return self.value(x) <= self.best + 1e-6 * max(1, abs(self.best))

    def can_be_lowered(self, x: np.ndarray) -> bool:
        value = self.value(x)
        polishers = ("trust-exact", "BFGS")
        ends = (self.scipy(m, np.asarray(x), gtol=1e-12, maxiter=2000)[0] for m in polishers)
        return not np.isfinite(value) or any(
            self.value(end) < value - 1e-4 * max(1, abs(value)) for end in ends
        )


def cases() -> Iterator[Case]:
    import sif2jax  # Here, because it takes over a minute.

    problems = {problem.name: problem for problem in sif2jax.unconstrained_minimisation_problems}
    with open(folder("cutest") / "unconstrained.csv") as listing:
        for row in csv.DictReader(listing):
            problem = problems[row["name"]]
            start, unravel = ravel_pytree(problem.y0)

            def fun(x: Array, problem: Any = problem, unravel: Any = unravel) -> Array:
                return problem.objective(unravel(x), problem.args)

            yield Case(row["name"], fun, np.array(start, float), float(row["best_known"]))


def perturbed(start: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Each component changed by about a tenth of itself, or by 0.01 if it is zero."""
    return start + 0.1 * np.where(start == 0, 0.1, start) * generator.normal(size=start.shape)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", default=SOLVERS, choices=SOLVERS)
    parser.add_argument("--perturb", type=int, metavar="SEED", help="move the starts at random")
    options = parser.parse_args()
    if reason := why_missing("cutest"):
        return print(reason)
    jax.config.update("jax_enable_x64", True)
    print_setting("scipy", "optax", "optimistix", "sif2jax")

    missed: dict[str, list[str]] = {solver: [] for solver in options.solvers}
    false: dict[str, list[str]] = {solver: [] for solver in options.solvers}
    generator, total = np.random.default_rng(options.perturb), 0
    for case in cases():
        total += 1
        if options.perturb is not None:
            case.start = perturbed(case.start, generator)
        for solver in options.solvers:
            x, success = case.solve(solver)
            if not case.is_solved(x):
                missed[solver].append(case.name)
                if success and case.can_be_lowered(x):
                    false[solver].append(case.name)
        jax.clear_caches()
    rows = [(s, total - len(missed[s]), len(false[s])) for s in options.solvers]
    print_table(["Solver", f"Solved of {total}", "False successes"], rows)
    for solver in options.solvers:
        names = (name + "*" * (name in false[solver]) for name in missed[solver])
        print(f"{solver} missed (* is a false success):", *names)


if __name__ == "__main__":
    main()
