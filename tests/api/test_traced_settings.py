"""A setting that is traced cannot be checked, and still gets the outcome of a direct call."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxopt_course as jc
from tests.harness import thorough


def bowl(x):
    return jnp.sum((x - 2) ** 2)


HELD = {"fixed": [True, False], "bounds": jc.Bounds(0, 1)}


@pytest.mark.parametrize(
    "solve",
    [
        lambda x0: jc.minimize(bowl, x0, **HELD),
        thorough(lambda x0: jc.minimize(bowl, x0, ineq=lambda x: 9 - x.sum(), **HELD)),
        thorough(lambda x0: jc.minimize(bowl, x0, penalty=jc.L1(0.1), **HELD)),
        thorough(lambda x0: jc.least_squares(lambda x: x - 2, x0, **HELD)),
        thorough(lambda x0: jc.curve_fit(lambda t, a, b: a + b * t, [1, 2], [9, 9], x0, **HELD)),
    ],
    ids=["minimize", "constrained", "penalised", "least_squares", "curve_fit"],
)
def test_an_unknown_that_is_fixed_outside_its_bounds_is_infeasible(solve):
    run = jax.jit(solve)
    for outside in (5.0, -5.0):
        assert run(np.array([outside, 0])).status == jc.Status.INFEASIBLE
    assert_allclose(run(np.array([0.5, 0])).x, [0.5, 1])


@pytest.mark.thorough
def test_a_limit_of_a_constraint_may_be_infinite():
    def solve(lower, upper):
        ring = scipy.optimize.NonlinearConstraint(lambda x: x @ x, lower, upper)
        result = jc.minimize(bowl, np.ones(2), constraints=ring)
        return result.x, result.success

    x, success = jax.jit(jax.vmap(solve))(*np.array([[-np.inf, 18, -np.inf], [2, np.inf, np.inf]]))
    assert success.all()
    assert_allclose(x, [[1, 1], [3, 3], [2, 2]])


@pytest.mark.thorough
def test_a_bound_of_a_root_may_be_infinite():
    def solve(a, lower, upper):
        result = jc.root(lambda x: x**2 - a, 1.0, bounds=(lower, upper))
        return result.x, result.status

    run = jax.jit(jax.vmap(jax.value_and_grad(solve, has_aux=True), (None, 0, 0)))
    (x, status), slope = run(4.0, *np.array([[0, -np.inf, 0, 3], [np.inf, np.inf, 5, 5]]))
    assert status.tolist() == [jc.Status.CONVERGED] * 3 + [jc.Status.NO_SIGN_CHANGE]
    assert_allclose([x[:3], slope[:3]], [[2] * 3, [0.25] * 3])
