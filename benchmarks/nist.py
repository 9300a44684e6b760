"""Fit the 27 NIST regressions from both starts at default settings, and count correct digits.

python -m benchmarks.nist [--perturbed]
"""

import argparse
import warnings
from collections.abc import Callable

import jax
import numpy as np
import scipy.optimize

import jaxopt_course as jc
from benchmarks import peers
from benchmarks.data import why_missing
from benchmarks.nist_data import MODELS, Dataset, load
from benchmarks.report import for_scipy, print_setting, print_table

Fit = Callable[[np.ndarray], np.ndarray]
PERTURBED_COPIES = 5


def solvers(data: Dataset) -> dict[str, Fit]:
    residuals, jacobian = for_scipy(data.residuals), for_scipy(jax.jacfwd(data.residuals))
    optimistix = jax.jit(peers.optimistix_lm(data.residuals, 1e-8, 10_000))

    def ours(method: str | None) -> Fit:
        return lambda start: jc.least_squares(data.residuals, start, method=method).x

    def scipy_fit(method: str) -> Fit:
        def fit(start: np.ndarray) -> np.ndarray:
            with warnings.catch_warnings(action="ignore"):
                return scipy.optimize.least_squares(residuals, start, jacobian, method=method).x

        return fit

    return {
        "default (LM)": ours(None),
        "gauss-newton": ours("gauss-newton"),
        "Optimistix LM": lambda start: optimistix(start)[0],
        "SciPy trf": scipy_fit("trf"),
        "SciPy lm": scipy_fit("lm"),
    }


def error_digits(data: Dataset) -> float:
    """The correct digits in `curve_fit`'s worst standard error, over both starts."""

    def model(x: np.ndarray, *b: float) -> jax.Array:
        return MODELS[data.name](b, x)

    fits = (jc.curve_fit(model, data.x, data.y, start) for start in data.starts)
    return min(data.digits(fit.stderr, of_errors=True) for fit in fits)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--perturbed", action="store_true", help="also start about 10%% away from NIST's starts"
    )
    options = parser.parse_args()
    if reason := why_missing("nist"):
        return print(reason)
    jax.config.update("jax_enable_x64", True)
    print_setting("scipy", "optimistix")

    generator = np.random.default_rng(0)
    digits: dict[str, list[list[float]]] = {}
    errors = {}
    for data in map(load, MODELS):
        errors[data.name] = error_digits(data)
        moved = np.repeat(data.starts, PERTURBED_COPIES * options.perturbed, axis=0)
        starts = [*data.starts, *(moved * np.exp(0.1 * generator.normal(size=moved.shape)))]
        for name, fit in solvers(data).items():
            digits.setdefault(name, []).append([data.digits(fit(start)) for start in starts])

    scores = np.array(list(digits.values()))  # By solver, data set and start.
    print("\nCorrect digits in the worst parameter, from start 1 and from start 2:")
    cells = ([f"{a:4.1f} {b:4.1f}" for a, b in row] for row in scores[:, :, :2].swapaxes(0, 1))
    print_table(["Data set", *digits], ([n, *row] for n, row in zip(MODELS, cells, strict=True)))
    print("Correct digits in the worst standard error from curve_fit:")
    print_table(["Data set", "Digits"], ([name, f"{d:.1f}"] for name, d in errors.items()))
    for title, part in {"NIST's starts": scores[..., :2], "Perturbed": scores[..., 2:]}.items():
        if part.size:
            rows = zip(digits, part, strict=True)
            print_table(
                [title, f"6 digits or more, of {part[0].size}", "Mean digits"],
                ([name, np.sum(score >= 6), f"{score.mean():.1f}"] for name, score in rows),
            )


if __name__ == "__main__":
    main()
