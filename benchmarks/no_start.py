"""`curve_fit` with no start: on NIST's data sets, and on common models in random units.

    python -m benchmarks.no_start [--parts nist models wait] [--float32]

A fit counts if it reports success, with a cost no higher than that of the certified parameters, or
of a fit from the true ones. It must then also follow the true curve between the points.
"""

import argparse
import inspect
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.numpy import cos, exp, sin

import jaxopt_course as jc
from benchmarks.data import why_missing
from benchmarks.nist_data import MODELS, Dataset, load
from benchmarks.report import print_setting, print_table
from jaxopt_course.comparing.timing import timed

DATA_SETS, POINTS = 20, 100
Model = Callable[..., Any]


def bell(x: Any, centre: Any, width: Any) -> Any:
    return exp(-(((x - centre) / width) ** 2) / 2)


# A model; the ranges of its parameters for x in [0, 1]; and their kinds: a height (y), a width (x),
# a rate (r), a place (p) or a number (1). A model with a place gets an offset in x, such as a year.
FAMILIES: dict[str, tuple[Model, list[tuple[float, float]], str]] = {
    "decay": (lambda x, a, t, c: a * exp(-x / t) + c, [(1, 2), (0.03, 0.6), (-3, 30)], "yxy"),
    "two decays": (
        lambda x, a, k, b, m: a * exp(-k * x) + b * exp(-m * x),
        [(1, 2), (1, 3), (1, 2), (12, 40)],
        "yryr",
    ),
    "growth": (lambda x, a, k: a * exp(k * x), [(0.01, 0.1), (2, 6)], "yr"),
    "sigmoid": (
        lambda x, a, k, m, c: a / (1 + exp(-k * (x - m))) + c,
        [(-2, -1), (8, 60), (0.2, 0.8), (0, 5)],
        "yrpy",
    ),
    "Gompertz": (lambda x, a, b, k: a * exp(-b * exp(-k * x)), [(1, 2), (2, 20), (5, 12)], "y1r"),
    "power law": (
        lambda x, a, s, c: a * (x / s + 1) ** -1.5 + c,
        [(1, 2), (0.02, 0.3), (0, 1)],
        "yxy",
    ),
    "peak": (
        lambda x, a, m, w, c: a * bell(x, m, w) + c,
        [(0.5, 2), (0.1, 0.9), (0.01, 0.1), (0, 9)],
        "ypxy",
    ),
    "three peaks": (
        lambda x, a, m, w, b, n, v, c, o, u: (
            a * bell(x, m, w) + b * bell(x, n, v) + c * bell(x, o, u)
        ),
        [r for m in (0.1, 0.4, 0.7) for r in [(0.5, 2), (m, m + 0.2), (0.015, 0.05)]],
        "ypx" * 3,
    ),
    "sine": (
        lambda x, a, w, p, c: a * sin(w * x + p) + c,
        [(0.3, 2), (5, 250), (-3, 3), (0, 9)],
        "yr1y",
    ),
    "cycle": (
        lambda x, a, t, m, c: a * cos(2 * np.pi * (x - m) / t) + c,
        [(0.3, 2), (0.04, 0.5), (0, 1), (0, 9)],
        "yxpy",
    ),
    "ringing": (
        lambda x, a, k, f, p: a * exp(-k * x) * cos(2 * np.pi * f * x + p),
        [(1, 2), (1, 5), (2, 30), (-3, 3)],
        "yrr1",
    ),
}


def named(data: Dataset) -> Model:
    def model(x: Any, *b: Any) -> Any:
        return MODELS[data.name](b, x)

    names = ["x", *(f"b{i + 1}" for i in range(len(data.certified)))]
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    model.__signature__ = inspect.Signature([inspect.Parameter(name, kind) for name in names])
    return model


def nist() -> None:
    rows = []
    for data in map(load, MODELS):

        def reaches(b: Any, data: Dataset = data) -> bool:
            found, best = (jnp.sum(data.residuals(p) ** 2) for p in (b, data.certified))
            return bool(found <= best * (1 + 1e-6))

        fit = jc.curve_fit(named(data), data.x, data.y)
        try:
            with warnings.catch_warnings(action="ignore"):
                theirs = reaches(scipy.optimize.curve_fit(named(data), data.x, data.y)[0])
        except RuntimeError:
            theirs = False
        rows.append([data.name, bool(fit.success) and reaches(fit.x), theirs])
    totals = ["Total", *(sum(row[k] for row in rows) for k in (1, 2))]
    print_table(["Data set", "No start", "SciPy from ones"], [*rows, totals])


def models() -> None:
    generator, rows = np.random.default_rng(0), []
    for name, (model, ranges, kinds) in FAMILIES.items():
        found, times = 0, []
        for _ in range(DATA_SETS):
            span, height = 10 ** generator.uniform(-4, 4, 2)
            offset = span * generator.choice([0, 1, 60]) * ("p" in kinds)
            units = {"y": height, "x": span, "r": 1 / span, "p": span, "1": 1}
            truth = [
                generator.uniform(*ends) * units[kind] + offset * (kind == "p")
                for ends, kind in zip(ranges, kinds, strict=True)
            ]
            x = offset + span * np.linspace(0, 1, POINTS)
            y = model(x, *truth) + generator.normal(0, 0.05 * height, POINTS)
            began, fit = time.perf_counter(), jc.curve_fit(model, x, y)
            times.append(time.perf_counter() - began)
            between = x[1:] / 2 + x[:-1] / 2
            is_near = np.std(model(between, *fit.x) - model(between, *truth)) < 0.05 * height
            is_best = fit.fun <= 1.001 * jc.curve_fit(model, x, y, truth).fun
            found += bool(fit.success & is_best & is_near)
        rows.append([name, found, f"{1e3 * np.median(times):.0f}"])
    print_table(["Model", f"Found of {DATA_SETS}", "Warm (ms)"], rows)


def wait() -> None:
    rows = []
    for name in ("Misra1a", "Rat43", "Thurber", "Gauss1"):
        command = [sys.executable, "-m", "benchmarks.no_start", "--child", name]
        given, searched = (float(subprocess.check_output([*command, how])) for how in ("p0", ""))
        rows.append([name, f"{given:.1f}", f"{searched:.1f}", f"{searched / given:.1f}"])
    print_table(["First call", "With a start (s)", "Without", "Ratio"], rows)


def first_call(name: str, has_start: str) -> float:
    data = load(name)
    jax.jit(lambda x: sin(x) + 1)(1.0).block_until_ready()
    start = data.starts[1] if has_start else None
    return timed(lambda: jc.curve_fit(named(data), data.x, data.y, start))


def main() -> None:
    parts = {"nist": nist, "models": models, "wait": wait}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=parts, choices=parts)
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--child", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    if options.child:
        return print(first_call(*options.child))
    print_setting("scipy")
    for name in options.parts:
        reason = name != "models" and why_missing("nist")
        print(reason) if reason else parts[name]()


if __name__ == "__main__":
    main()
