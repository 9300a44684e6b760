"""The length of each entry point's program under `jit`, which the wait for a first answer follows.

    python -m benchmarks.fusions [JOB ...] [--json]

It is the number of fused operations after XLA's passes on a CPU, and is the same on every run.
"""

import argparse
import json
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxopt_course as jc
from benchmarks.jobs import circle_and_curve, hock_schittkowski_71, misfit, rosenbrock
from benchmarks.report import print_setting, print_table

# For each: the call, and the shape of its start. A start with two axes is a batch.
JOBS: dict[str, tuple[Callable[..., jc.Result], tuple[int, ...]]] = {
    "minimize": (lambda x0, **given: jc.minimize(rosenbrock, x0, **given), (256, 2)),
    "fit": (lambda x0, **given: jc.least_squares(misfit, x0, **given), (256, 3)),
    "root": (lambda x0, **given: jc.root(circle_and_curve, x0, **given), (2,)),
    "constraints": (hock_schittkowski_71, (4,)),
}


def compiled_text(name: str, rescue: bool) -> str:
    call, shape = JOBS[name]

    def solve(x0: Any) -> Any:
        result = call(x0, rescue=rescue)
        return result.x, result.success

    run = jax.jit(jax.vmap(solve) if len(shape) > 1 else solve)
    return run.lower(np.ones(shape)).compile().as_text() or ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=", ".join(JOBS))
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = [
        [name, *(compiled_text(name, rescue).count(" fusion(") for rescue in (True, False))]
        for name in options.jobs or JOBS
    ]
    if options.json:
        return print(json.dumps(rows))
    print_setting()
    print_table(["Job", "Fusions", "With rescue=False"], rows)


if __name__ == "__main__":
    main()
