"""Square systems from x0, 10·x0 and 100·x0 at default settings, beside SciPy and Optimistix.

    python -m benchmarks.roots [cutest | bounded | minpack] [--solvers default scipy:lm ...]
        [--problems HEART6 ...] [--perturb SEED] [--units SEED] [--unoptimised] [--log FILE]

`cutest` is every square system of at most 100 unknowns in `sif2jax` that has no bounds, and
`bounded` is those that have. A run is solved if no residual is above 1e-8. A success is false if
one is above 1e-6. With --units, the solver sees each equation and each unknown multiplied by a
random factor between 1e-4 and 1e4.
"""

import argparse
import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import optimistix
import scipy.optimize
from jax import Array
from jax.flatten_util import ravel_pytree

import jaxopt_course as jc
from benchmarks import minpack
from benchmarks.cutest import import_sif2jax, perturbed
from benchmarks.report import for_scipy, print_setting, print_table
from benchmarks.resumable import outcomes

OURS, PEERS = ["default", "newton", "dogleg"], ["scipy:hybr", "scipy:lm", "optimistix"]
FACTORS = 1, 10, 100
LARGEST, SOLVED, FALSE = 100, 1e-8, 1e-6


class Case(NamedTuple):
    fun: minpack.System
    starts: list[np.ndarray]
    bounds: tuple[np.ndarray, np.ndarray] | None = None

    def in_units(self, rows: np.ndarray, units: np.ndarray) -> "Case":
        bounds = self.bounds and (self.bounds[0] * units, self.bounds[1] * units)
        return Case(lambda x: rows * self.fun(x / units), [x * units for x in self.starts], bounds)


def as_case(problem: Any) -> Case:
    start, unravel = ravel_pytree(problem.y0)
    sides = problem.bounds and [np.array(ravel_pytree(side)[0], float) for side in problem.bounds]
    return Case(
        lambda x: ravel_pytree(problem.constraint(unravel(x))[0])[0],
        [factor * np.array(start, float) for factor in FACTORS],
        sides and (sides[0], sides[1]),
    )


def is_square_and_small(problem: Any) -> bool:
    def size(tree: Any) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(tree))

    start = jax.eval_shape(lambda: problem.y0)
    if size(start) > LARGEST:
        return False
    equations, inequalities = jax.eval_shape(problem.constraint, start)
    return size(equations) == size(start) and not size(inequalities)


def cases(kind: str) -> dict[str, Case]:
    if kind == "minpack":  # As in MINPACK, a multiple of a zero start is that of a start of ones.
        return {
            name: Case(fun, [k * x0 if x0.any() or k == 1 else x0 + k for k in FACTORS])
            for name, (fun, x0) in minpack.SYSTEMS.items()
        }
    square = filter(is_square_and_small, import_sif2jax().nonlinear_equations_problems)
    return {p.name: as_case(p) for p in square if (p.bounds is not None) == (kind == "bounded")}


def solver_for(case: Case, solver: str) -> Callable[[np.ndarray], tuple[Any, Any]]:
    """A function from a start to the answer and the claim of success."""
    fun, jac = for_scipy(case.fun), for_scipy(jax.jacfwd(case.fun))

    def with_scipy(x0: np.ndarray) -> tuple[Any, Any]:
        with warnings.catch_warnings(action="ignore"):
            result = scipy.optimize.root(fun, x0, jac=jac, method=solver.removeprefix("scipy:"))
        return result.x, result.success

    def with_optimistix(x0: Array) -> tuple[Any, Any]:
        newton = optimistix.Newton(rtol=1e-8, atol=1e-8)
        found = optimistix.root_find(lambda x, _: case.fun(x), newton, x0, throw=False)
        return found.value, found.result == optimistix.RESULTS.successful

    def with_ours(x0: np.ndarray) -> tuple[Any, Any]:
        method = None if solver == "default" else solver
        result = jc.root(
            case.fun, x0, method=method, bounds=case.bounds and jc.Bounds(*case.bounds)
        )
        return result.x, result.success

    if solver == "optimistix":
        return jax.jit(with_optimistix)
    return with_scipy if solver.startswith("scipy:") else with_ours


def judge(options: argparse.Namespace) -> Callable[..., Any]:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", options.unoptimised)
    listed = cases(options.kind)

    def outcome(name: str, solver: str) -> list[dict[str, Any]]:
        jax.clear_caches()
        case = listed[name]
        rows = units = np.ones_like(case.starts[0])
        if options.perturb is not None:
            generator = np.random.default_rng([options.perturb, *name.encode()])
            case = case._replace(starts=[perturbed(start, generator) for start in case.starts])
        if options.units is not None:
            generator = np.random.default_rng([options.units, *name.encode()])
            rows, units = 10 ** generator.uniform(-4, 4, (2, len(units)))
        seen = case if options.units is None else case.in_units(rows, units)
        ends = jax.device_get(list(map(solver_for(seen, solver), seen.starts)))
        fun = for_scipy(case.fun)
        return [
            {"residual": float(np.max(np.abs(fun(x / units)))), "success": bool(success)}
            for x, success in ends
        ]

    return lambda *job: outcome(*job) if job[1:] else list(listed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "kind", nargs="?", default="cutest", choices=["cutest", "bounded", "minpack"]
    )
    parser.add_argument("--solvers", nargs="+")
    parser.add_argument("--problems", nargs="+")
    parser.add_argument("--perturb", type=int, metavar="SEED", help="move the starts at random")
    parser.add_argument("--units", type=int, metavar="SEED", help="rescale at random")
    parser.add_argument("--unoptimised", action="store_true", help="compile several times faster")
    parser.add_argument("--seconds", type=float, default=120)
    parser.add_argument("--log", type=Path)
    options = parser.parse_args()
    print_setting("scipy", "optimistix", "sif2jax")

    run = functools.partial(
        outcomes, functools.partial(judge, options), seconds=options.seconds, log=options.log
    )
    solvers = options.solvers or OURS + PEERS * (options.kind != "bounded")
    names = options.problems or run([("names",)])["names",]
    found = run([(name, solver) for name in names for solver in solvers])

    def runs(solver: str, holds: Callable[..., bool]) -> list[str]:
        late = [{"residual": np.inf, "success": False}] * len(FACTORS)
        return [
            f"{name}:{factor}"
            for name in names
            for factor, end in zip(FACTORS, found[name, solver] or late, strict=True)
            if holds(**end)
        ]

    faults: dict[str, Callable[..., bool]] = {
        "Missed": lambda residual, success: not residual <= SOLVED,
        "Solved, but not reported": lambda residual, success: residual <= SOLVED and not success,
        "False successes": lambda residual, success: success and not residual <= FALSE,
    }
    total, table = len(names) * len(FACTORS), []
    for solver in solvers:
        missed, *others = (len(runs(solver, holds)) for holds in faults.values())
        table.append((solver, total - missed, *others))
    print_table(["Solver", f"Solved of {total}", *list(faults)[1:]], table)
    for solver in solvers:
        for fault, holds in faults.items():
            print(f"{solver}. {fault}:", *runs(solver, holds))


if __name__ == "__main__":
    main()
