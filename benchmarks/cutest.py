"""CUTEst problems at default settings, beside SciPy, optax and Optimistix.

    python -m benchmarks.cutest [unconstrained | bounded | constrained]
        [--solvers newton scipy:trust-exact ...] [--problems HS71 ...] [--perturb SEED]
        [--unoptimised] [--seconds 120] [--log FILE]

A problem is solved if x is feasible to 1e-6 and f ≤ best + 1e-6·max(1, |best|), or 1e-5 with
constraints, so another local minimum is a miss. A success is false if x is not feasible, or if a
tight local solve from there lowers f by more than 1e-4·max(1, |f|). A solve that takes more than
--seconds, compiling included, is a miss. A run with the same --log goes on where the last stopped.

The best values come from the data folder. Without it, each is the lowest that SciPy reaches.
"""

import argparse
import csv
import functools
import sys
import time
import types
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.optimize
from jax import Array
from jax.flatten_util import ravel_pytree

import jaxopt_course as jc
from benchmarks import peers
from benchmarks.cutest_lists import LISTS
from benchmarks.data import folder, why_missing
from benchmarks.report import for_scipy, print_setting, print_table
from benchmarks.resumable import outcomes

SOLVERS = {
    "unconstrained": [
        *["newton", "scipy:trust-exact", "newton-cg", "scipy:trust-ncg", "scipy:Newton-CG"],
        *["default", "scipy:BFGS", "optimistix", "l-bfgs", "optax", "scipy:L-BFGS-B"],
        *["cg", "scipy:CG", "steepest-descent", "nelder-mead", "scipy:Nelder-Mead"],
    ],
    "bounded": ["default", "interior-point", "newton", "scipy:L-BFGS-B", "scipy:SLSQP"],
    "constrained": ["default", "scipy:SLSQP"],
}
FEASIBLE = 1e-6

Function = Callable[[Array], Array]


@dataclass(eq=False)
class Case:
    name: str
    fun: Function
    start: np.ndarray
    best: float
    bounds: scipy.optimize.Bounds | None
    constraints: dict[str, Function]

    @functools.cached_property
    def derivatives(self) -> list[Callable[[np.ndarray], np.ndarray]]:
        return list(map(for_scipy, (self.fun, jax.grad(self.fun), jax.hessian(self.fun))))

    @functools.cached_property
    def rows(self) -> list[dict[str, Any]]:
        return [
            {"type": kind, "fun": for_scipy(function), "jac": for_scipy(jax.jacfwd(function))}
            for kind, function in self.constraints.items()
        ]

    def scipy(self, method: str, start: np.ndarray, **options: Any) -> tuple[np.ndarray, bool]:
        fun, jac, hess = self.derivatives
        given = {"jac": jac, "bounds": self.bounds, "constraints": self.rows}
        if "trust" in method or "Newton" in method:
            given["hess"] = hess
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
        method = None if solver == "default" else solver
        result = jc.minimize(
            self.fun, self.start, method=method, bounds=self.bounds, **self.constraints
        )
        return result.x, result.success

    def value(self, x: np.ndarray) -> float:
        """The cost, or infinity if x is not feasible."""
        x = np.asarray(x)
        margins = [
            row["fun"](x) if row["type"] == "ineq" else -abs(row["fun"](x)) for row in self.rows
        ]
        margins += self.bounds.residual(x) if self.bounds else []
        is_feasible = all(np.all(margin >= -FEASIBLE) for margin in margins)
        return float(self.derivatives[0](x)) if is_feasible else np.inf

    def is_solved(self, x: np.ndarray) -> bool:
        allowed = 1e-5 if self.constraints else 1e-6
        return self.value(x) <= self.best + allowed * max(1, abs(self.best))

    def can_be_lowered(self, x: np.ndarray) -> bool:
        value = self.value(x)
        polishers = {"trust-exact": "gtol", "BFGS": "gtol"}
        if self.constraints or self.bounds:
            polishers = {"SLSQP": "ftol"} | ({} if self.constraints else {"L-BFGS-B": "ftol"})
        ends = (
            self.scipy(method, np.asarray(x), maxiter=2000, **{tolerance: 1e-12})[0]
            for method, tolerance in polishers.items()
        )
        return not np.isfinite(value) or any(
            self.value(end) < value - 1e-4 * max(1, abs(value)) for end in ends
        )


def as_case(problem: Any, kind: str, best: float | None) -> Case:
    start, unravel = ravel_pytree(problem.y0)
    # A few unconstrained problems have bounds too, which that list leaves out.
    sides = None if kind == "unconstrained" else getattr(problem, "bounds", None)
    bounds = sides and scipy.optimize.Bounds(*(np.array(ravel_pytree(s)[0], float) for s in sides))
    constraints = {}
    if hasattr(problem, "constraint"):
        for i, shapes in enumerate(jax.eval_shape(problem.constraint, problem.y0)):
            if sum(leaf.size for leaf in jax.tree.leaves(shapes)):
                constraints[("eq", "ineq")[i]] = lambda x, i=i: ravel_pytree(
                    problem.constraint(unravel(x))[i]
                )[0]

    def fun(x: Array) -> Array:
        return problem.objective(unravel(x), problem.args)

    case = Case(problem.name, fun, np.array(start, float), np.inf, bounds, constraints)
    if best is None:
        ends = (case.solve(solver)[0] for solver in SOLVERS[kind] if solver.startswith("scipy:"))
        best = np.fmin.reduce([np.finfo(float).max / 2, *map(case.value, ends)])
    return replace(case, best=best)


def best_known(kind: str) -> dict[str, float | None]:
    if why_missing("cutest"):
        return dict.fromkeys(LISTS[kind].split())
    with open(folder("cutest") / f"{kind}.csv") as listing:
        return {row["name"]: float(row["best_known"]) for row in csv.DictReader(listing)}


def import_sif2jax() -> Any:
    """It would spend minutes building one large problem that no list here has."""
    skipped = types.ModuleType("sif2jax.cutest._constrained_minimisation.cleuven7")
    skipped.CLEUVEN7 = type("CLEUVEN7", (), {"name": "CLEUVEN7"})
    sys.modules.setdefault(skipped.__name__, skipped)
    import sif2jax

    return sif2jax


def perturbed(start: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Each component changed by about a tenth of itself, or by 0.01 if it is zero."""
    return start + 0.1 * np.where(start == 0, 0.1, start) * generator.normal(size=start.shape)


def judge(options: argparse.Namespace) -> Callable[[str, str], dict[str, Any]]:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", options.unoptimised)
    listed = getattr(import_sif2jax(), f"{options.kind}_minimisation_problems")
    problems, best = {problem.name: problem for problem in listed}, best_known(options.kind)

    @functools.lru_cache(1)
    def case_of(name: str) -> Case:
        jax.clear_caches()
        case = as_case(problems[name], options.kind, best[name])
        if options.perturb is not None:
            generator = np.random.default_rng([options.perturb, *name.encode()])
            case.start = perturbed(case.start, generator)
        return case

    def outcome(name: str, solver: str) -> dict[str, Any]:
        case, began = case_of(name), time.perf_counter()
        x, success = jax.device_get(case.solve(solver))
        seconds, solved = time.perf_counter() - began, bool(case.is_solved(x))
        is_false = bool(success and not solved and case.can_be_lowered(x))
        return {"solved": solved, "success": bool(success), "false": is_false, "seconds": seconds}

    return outcome


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", nargs="?", default="unconstrained", choices=SOLVERS)
    parser.add_argument("--solvers", nargs="+")
    parser.add_argument("--problems", nargs="+")
    parser.add_argument("--perturb", type=int, metavar="SEED", help="move the starts at random")
    parser.add_argument("--unoptimised", action="store_true", help="compile several times faster")
    parser.add_argument("--seconds", type=float, default=120)
    parser.add_argument("--log", type=Path)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_setting("scipy", "optax", "optimistix", "sif2jax")

    solvers = options.solvers or SOLVERS[options.kind]
    names = options.problems or list(best_known(options.kind))
    jobs = [(name, solver) for name in names for solver in solvers]
    found = outcomes(functools.partial(judge, options), jobs, options.seconds, options.log)

    def having(solver: str, **wanted: bool) -> list[str]:
        late = {"solved": False, "success": False, "false": False}
        return [n for n in names if wanted.items() <= (found[n, solver] or late).items()]

    kinds = {"solved": True}, {"solved": True, "success": False}, {"false": True}
    rows = [(s, *(len(having(s, **kind)) for kind in kinds)) for s in solvers]
    header = ["Solver", f"Solved of {len(names)}", "Of those, not reported", "False successes"]
    print_table(header, rows)
    for solver in solvers:
        false = having(solver, false=True)
        missed = (name + "*" * (name in false) for name in having(solver, solved=False))
        print(f"{solver} missed (* is a false success):", *missed)
        print(f"{solver} did not report:", *having(solver, solved=True, success=False))


if __name__ == "__main__":
    main()
