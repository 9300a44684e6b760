"""Every method that takes bounds, on one family of problems in two unknowns."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxopt_course as jc
from tests.harness import BOUNDED, both_precisions, each, pick, status

INF = np.inf
RESIDUALS = {
    "valley": jc.problems.rosenbrock.residuals,
    "root": lambda x: jnp.stack([jnp.sqrt(x[0]) - 1, x[1]]),  # x − 2√x, and a constant.
    "tiny": lambda x: jnp.stack([x[0] - 1e-12, x[1]]),
    "hill": lambda x: jnp.stack([2 - x[0] ** 2, x[1]]),
}


def residuals(x, index, lower, upper):
    """They vanish outside the box, so any evaluation there would win."""
    return jnp.where(jnp.any((x < lower) | (x > upper)), 0, pick(RESIDUALS.values(), index, x))


def solve(solver, name, x0, lower, upper, dtype):
    x0, lower, upper = (np.broadcast_to(np.array(a, dtype), 2) for a in (x0, lower, upper))
    args = np.array(list(RESIDUALS).index(name)), lower, upper
    return solver.fit(residuals, x0, args, bounds=jc.Bounds(lower, upper))


@pytest.mark.thorough
@each(BOUNDED)
@both_precisions(np.float32)
def test_starts_and_answers_in_and_on_the_box(solver, dtype):
    eps = np.finfo(dtype).eps
    for name, x0, lower, upper, expected in [
        ("valley", (-1.2, 1), -5, 5, (1, 1)),
        ("valley", (-1.2, 1), -INF, (0.5, INF), (0.5, 0.25)),
        ("valley", (9, -9), -2, 2, (1, 1)),
        ("valley", (2, 2), (1.5, 0), 2, (1.5, 2)),
        ("valley", (1.5, 2), (1.5, 0), 2, (1.5, 2)),
        ("valley", (0, 0), (3, -INF), (3, INF), (3, 9)),
        ("valley", (0, 0), 2, 2, (2, 2)),
        ("root", (90, 1), (0.01, -1), 100, (1, 0)),
        ("root", (0, 1), (0, -1), 100, (1, 0)),
        ("hill", (0, 0), (0, -1), 1, (1, 0)),
    ]:
        result = solve(solver, name, x0, lower, upper, dtype)
        assert result.success and result.x.dtype == dtype, (name, x0, result)
        error = 300 * eps + (8 * np.sqrt(eps * result.fun) if solver.name == "nelder-mead" else 0)
        assert_allclose(result.x, expected, atol=error, err_msg=f"{name} {x0}")
    tiny = solve(solver, "tiny", (1.1e-12, 0), (0, -1), INF, dtype)
    assert tiny.success
    assert_allclose(tiny.x[0], 1e-12, rtol=1e-6)


@pytest.mark.thorough
def test_a_large_problem_agrees_with_scipy_and_moves_with_its_bounds():
    n = 3_000
    capped = np.arange(n) % 3 == 0

    def total(cap):
        upper = jnp.where(capped, cap, INF)
        result = jc.minimize(jc.problems.chain, np.zeros(n), bounds=jc.Bounds(upper=upper))
        return result.x.sum(), result

    run = jax.jit(jax.value_and_grad(total, has_aux=True))
    (_, result), slope = run(0.5)
    bounds = scipy.optimize.Bounds(-INF, np.where(capped, 0.5, INF))
    cost = jax.jit(jax.value_and_grad(jc.problems.chain))
    theirs = scipy.optimize.minimize(cost, result.x + 0.01, jac=True, bounds=bounds, tol=1e-15)
    assert status(result) == jc.Status.CONVERGED and (result.x[capped] == 0.5).all()
    assert_allclose(result.x, theirs.x, atol=1e-4)
    assert_allclose(slope, (run(0.5001)[0][0] - run(0.4999)[0][0]) / 2e-4, rtol=1e-6)
