"""The speed of solves beside optax, Optimistix and SciPy, on whatever device JAX has.

    python -m benchmarks.speed [--quick] [--parts batches ...] [--workloads peaks ...]
        [--rivals-only] [--chart FILE]

Rivals run in this one process, in turn, round after round, and the best round counts. Run it with
nothing else running, and trust the ratios more than the times.
"""

import argparse

import jax

from benchmarks.report import print_setting
from benchmarks.speed import batches, chart, derivatives, methods, overheads, scaling, single
from benchmarks.speed.workloads import WORKLOADS

PARTS = {
    "single": single.compare,
    "methods": methods.compare,
    "gradient": derivatives.compare,
    "overheads": overheads.measure,
    "growth": scaling.growth,
    "straggler": scaling.straggler,
    "sweep": scaling.sweep,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer and smaller problems")
    parser.add_argument("--parts", nargs="+", choices=["batches", *PARTS])
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, help="for the batches")
    parser.add_argument(
        "--rivals-only", action="store_true", help="no SciPy, and no run without a tol"
    )
    parser.add_argument("--chart", default="speed.png", help="where to draw the batches' times")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_setting("optax", "optimistix", "scipy")
    count = 256 if options.quick else 4096
    names = options.workloads or (["rosenbrock-2", "peaks"] if options.quick else WORKLOADS)
    for part in options.parts or ["batches", *PARTS]:
        if part == "batches":
            brief = options.quick or options.rivals_only
            fields = {name: batches.compare(name, count, brief) for name in names}
            batches.summarise(fields)
            chart.draw(fields, options.chart)
        else:
            PARTS[part](options.quick)
        jax.clear_caches()


if __name__ == "__main__":
    main()
