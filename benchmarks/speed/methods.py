"""The course's methods and optax's, as `jc.compare` enters them unasked."""

import jaxopt_course as jc
from benchmarks.speed.workloads import ASKED, rosenbrock


def compare(quick: bool) -> None:
    starts = rosenbrock(2, 16 if quick else 1024).items
    print(jc.compare(jc.problems.rosenbrock, starts, tol=ASKED, max_steps=20_000))
