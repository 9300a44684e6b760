"""Other JAX libraries' solvers, each as a function from a start to `(x, claimed success)`."""

from collections.abc import Callable

import jax
import optax
import optimistix
from jax import Array

from jaxopt_course.comparing.optax_loop import run_optax

Cost = Callable[[Array], Array]
Solver = Callable[[Array], tuple[Array, Array]]


def optax_lbfgs(fun: Cost, tol: float, max_steps: int) -> Solver:
    """In the loop that `jc.compare` gives it. The claim is compiled only if it is used."""

    def solve(x0: Array) -> tuple[Array, Array]:
        x = run_optax(optax.lbfgs(), fun, tol, x0, max_steps).x
        return x, optax.tree.norm(jax.grad(fun)(x), ord="inf") <= tol

    return solve


def optimistix_bfgs(fun: Cost, tol: float, max_steps: int) -> Solver:
    """Its step limit counts rejected trials too."""

    def solve(x0: Array) -> tuple[Array, Array]:
        solver = optimistix.BFGS(rtol=tol, atol=tol)
        found = optimistix.minimise(
            lambda x, _: fun(x), solver, x0, max_steps=max_steps, throw=False
        )
        return found.value, found.result == optimistix.RESULTS.successful

    return solve


def optimistix_lm(residuals: Cost, tol: float, max_steps: int) -> Solver:
    def solve(x0: Array) -> tuple[Array, Array]:
        solver = optimistix.LevenbergMarquardt(rtol=tol, atol=tol)
        found = optimistix.least_squares(
            lambda x, _: residuals(x), solver, x0, max_steps=max_steps, throw=False
        )
        return found.value, found.result == optimistix.RESULTS.successful

    return solve
