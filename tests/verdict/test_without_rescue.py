"""`rescue=False` leaves the rare stage out. A success is still certified."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_course as jc


def saddle(x):
    return jnp.cos(x[0]) + x[1] ** 2


def test_a_saddle_is_declined_and_a_minimum_is_certified():
    declined = jc.minimize(saddle, [0, 1], rescue=False)
    assert declined.status == jc.Status.STALLED and "The rescue may settle it" in declined.message
    certified = jc.minimize(saddle, [1, 1], rescue=False)
    assert certified.success
    assert_allclose(certified.fun, -1)


def test_each_start_of_many_gets_its_own_verdict():
    found = jc.multistart(saddle, np.array([[0.0, 1.0], [1.0, 1.0]]), rescue=False)
    assert found.runs.success.tolist() == [False, True]


CALLS = {
    "least_squares": lambda: jc.least_squares(lambda x: jnp.sinh(x - 3), 1.0, rescue=False),
    "curve_fit": lambda: jc.curve_fit(lambda t, a: a * t, [1, 2], [2, 6.5], 1.0, rescue=False),
    "root": lambda: jc.root(lambda x: jnp.sinh(x - 3), [1.0, 2.0], rescue=False),
}


@pytest.mark.parametrize("name", CALLS)
def test_ordinary_problems_need_no_rescue(name):
    result = CALLS[name]()
    assert result.success
    assert_allclose(result.x, 3)


def test_traced_bounds_on_a_root_need_the_rescue_only_if_they_are_infinite():
    def solve(high):
        return jc.root(lambda x: jnp.sinh(x - 3), 1.0, bounds=(0, high), rescue=False)

    found = jax.jit(jax.vmap(solve))(np.array([5, np.inf]))
    assert found.status.tolist() == [jc.Status.CONVERGED, jc.Status.STALLED]
    assert_allclose(found.x[0], 3)


@pytest.mark.thorough
def test_a_constrained_solve_in_each_step_of_a_scan():
    """The nearest point of the unit disc."""

    def step(x, target):
        found = jc.minimize(
            lambda x: jnp.sum((x - target) ** 2), x, ineq=lambda x: 1 - x @ x, rescue=False
        )
        return found.x, (found.x, found.success)

    targets = np.array([[3, 4], [0.1, 0.2], [0, -2], [-0.6, 0.8]])
    points, success = jax.lax.scan(step, np.zeros(2), targets)[1]
    assert success.all()
    assert_allclose(points, [[0.6, 0.8], [0.1, 0.2], [0, -1], [-0.6, 0.8]], atol=1e-9)
