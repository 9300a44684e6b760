"""`solve_linear` beside JAX's `cg` on the five-point Poisson equation.

    python -m benchmarks.poisson [--side 1000]

Both get the matrix as a function, and are asked for a relative residual of 1e-6.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxopt_course as jc
from benchmarks.report import print_setting, print_table, race


def laplacian(u: Array) -> Array:
    around = jnp.pad(u, 1)
    return 4 * u - around[:-2, 1:-1] - around[2:, 1:-1] - around[1:-1, :-2] - around[1:-1, 2:]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=1000)
    side = parser.parse_args().side
    jax.config.update("jax_enable_x64", True)
    print_setting()
    b = jnp.asarray(np.random.default_rng(0).normal(size=(side, side)))
    theirs = jax.jit(lambda b: jax.scipy.sparse.linalg.cg(laplacian, b, tol=1e-6)[0])
    tol = 1e-6 * float(jnp.linalg.norm(b))
    ours = jax.jit(lambda b: jc.solve_linear(laplacian, b, tol=tol).x)
    runs = race({"solve_linear": lambda: ours(b), "JAX cg": lambda: theirs(b)}, rounds=2)
    unit = runs["solve_linear"][0]
    print_table(
        [f"{side**2:,} unknowns", "Time (s)", "Ratio", "Residual"],
        (
            [name, f"{time:.2f}", f"{time / unit:.2f}", f"{np.linalg.norm(b - laplacian(x)):.1e}"]
            for name, (time, x) in runs.items()
        ),
    )


if __name__ == "__main__":
    main()
