"""CUTEst and NIST as black boxes, beside SciPy with no derivatives, at default settings.

    python -m benchmarks.black_boxes [cutest] [nist] [--problems ROSENBR ...]
        [--noise 1e-8] [--each]

A CUTEst problem is judged as in `benchmarks.cutest`. A NIST fit is solved if every parameter has
four correct digits, and a success is false if it is not and a tight local solve from there lowers
the cost by a ten-thousandth. Calls are counted by the function itself.
"""

import argparse
import warnings
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

import jaxopt_course as jc
from benchmarks import cutest, nist_data
from benchmarks.data import why_missing
from benchmarks.report import for_scipy, print_setting, print_table

OURS = "jaxopt_course"


class Job(NamedTuple):
    name: str
    function: Callable[[np.ndarray], np.ndarray]
    start: np.ndarray
    is_solved: Callable[[np.ndarray], bool]
    can_be_lowered: Callable[[np.ndarray], bool]


class Outcome(NamedTuple):
    solved: bool
    success: bool
    false: bool
    calls: int


@dataclass(eq=False)
class Counted:
    """One object serves every job, so that problems of one size share a compiled solve."""

    noise: float
    function: Any = None
    calls: int = 0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        self.calls += 1
        values = self.function(x)
        if not self.noise:
            return values
        generator = np.random.default_rng(zlib.crc32(x.tobytes()))
        return values * (1 + self.noise * generator.normal(size=values.shape))


def cutest_jobs(names: list[str] | None) -> Iterator[Job]:
    listed = {p.name: p for p in cutest.import_sif2jax().unconstrained_minimisation_problems}
    for name, best in cutest.best_known("unconstrained").items():
        if not names or name in names:
            case = cutest.as_case(listed[name], "unconstrained", best)
            yield Job(name, case.derivatives[0], case.start, case.is_solved, case.can_be_lowered)


def nist_jobs(names: list[str] | None) -> Iterator[Job]:
    def jobs(data: nist_data.Dataset) -> Iterator[Job]:
        residuals, jacobian = for_scipy(data.residuals), for_scipy(jax.jacfwd(data.residuals))

        def can_be_lowered(x: np.ndarray) -> bool:
            tight = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-14)
            end = scipy.optimize.least_squares(residuals, x, jacobian, x_scale="jac", **tight)
            return end.cost < (1 - 1e-4) * np.sum(residuals(x) ** 2) / 2

        for k, start in enumerate(data.starts, 1):
            name = f"{data.name} {k}"
            yield Job(name, residuals, start, lambda x: data.digits(x) >= 4, can_be_lowered)

    for name in nist_data.MODELS:
        if not names or name in names:
            yield from jobs(nist_data.load(name))


SETS = {
    "cutest": (cutest_jobs, "minimize", ["BFGS", "L-BFGS-B"]),
    "nist": (nist_jobs, "least_squares", ["trf", "lm"]),
}


def run(job: Job, counted: Counted, entry_point: str, solver: str) -> Outcome:
    counted.function, counted.calls = job.function, 0
    with warnings.catch_warnings(action="ignore"):
        if solver == OURS:
            result = getattr(jc, entry_point)(jc.black_box(counted), job.start)
            if result.nfev != counted.calls:
                raise RuntimeError(f"{job.name}: nfev is {result.nfev} for {counted.calls} calls.")
        else:
            result = getattr(scipy.optimize, entry_point)(counted, job.start, method=solver)
        x, success = np.asarray(result.x), bool(result.success)
        solved = bool(job.is_solved(x))
        is_false = success and not solved and job.can_be_lowered(x)
    return Outcome(solved, success, is_false, counted.calls)


def compare(title: str, options: argparse.Namespace) -> None:
    jobs, entry_point, methods = SETS[title]
    counted, found = Counted(options.noise), {solver: {} for solver in [OURS, *methods]}
    for job in jobs(options.problems):
        for solver, outcomes in found.items():
            outcomes[job.name] = run(job, counted, entry_point, solver)
        if options.each:
            print(job.name, job.start.size, *(tuple(o[job.name]) for o in found.values()))

    def row(solver: str) -> list[Any]:
        outcomes = found[solver].values()
        ratios = [a.calls / b.calls for a, b in zip(found[OURS].values(), outcomes, strict=True)]
        return [
            solver if solver == OURS else f"SciPy {solver}",
            sum(o.solved for o in outcomes),
            sum(o.solved and not o.success for o in outcomes),
            sum(o.false for o in outcomes),
            f"{np.median([o.calls for o in outcomes]):.0f}",
            f"{np.median(ratios):.2f}",
        ]

    header = [title, f"Solved of {len(found[OURS])}", "Of those, not reported", "False successes"]
    print_table([*header, "Median calls", "Median of ours / its"], map(row, found))
    ours = found[OURS].items()
    print("Missed (* is a false success):", *(n + "*" * o.false for n, o in ours if not o.solved))
    print("Not reported:", *(n for n, o in ours if o.solved and not o.success))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=list(SETS))
    parser.add_argument("--problems", nargs="+")
    parser.add_argument("--noise", type=float, default=0, help="as a share of each value")
    parser.add_argument("--each", action="store_true", help="print every problem's outcomes")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_setting("scipy")
    for title in options.sets:
        if title != "cutest" and (reason := why_missing(title)):
            print(reason)
        else:
            compare(title, options)


if __name__ == "__main__":
    main()
