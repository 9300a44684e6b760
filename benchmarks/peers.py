"""Other JAX libraries' solvers, each as a function from a start to `(x, claimed success)`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
import optimistix
from jax import Array, lax

Cost = Callable[[Array], Array]
Solver = Callable[[Array], tuple[Array, Array]]


def optax_lbfgs(fun: Cost, tol: float, max_steps: int) -> Solver:
    """It reuses the value and gradient from the line search, as optax recommends."""
    optimiser = optax.lbfgs()
    value_and_grad = optax.value_and_grad_from_state(fun)

    def step(carry: tuple[Array, Any, Array, Array]) -> tuple[Array, Any, Array, Array]:
        x, state, count, _ = carry
        value, grad = value_and_grad(x, state=state)
        update, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        size = optax.tree.norm(optax.tree.get(state, "grad"), ord="inf")
        return optax.apply_updates(x, update), state, count + 1, size

    return _iterate(optimiser, step, tol, max_steps)


def optax_adam(fun: Cost, learning_rate: float, tol: float, max_steps: int) -> Solver:
    optimiser = optax.adam(learning_rate)

    def step(carry: tuple[Array, Any, Array, Array]) -> tuple[Array, Any, Array, Array]:
        x, state, count, _ = carry
        grad = jax.grad(fun)(x)
        update, state = optimiser.update(grad, state)
        size = jnp.max(jnp.abs(grad))
        return jnp.where(size > tol, x + update, x), state, count + 1, size

    return _iterate(optimiser, step, tol, max_steps)


def _iterate(optimiser: Any, step: Callable[[Any], Any], tol: float, max_steps: int) -> Solver:
    def solve(x0: Array) -> tuple[Array, Array]:
        start = x0, optimiser.init(x0), 0, jnp.inf
        x, _, _, size = lax.while_loop(lambda c: (c[3] > tol) & (c[2] < max_steps), step, start)
        return x, size <= tol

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
