"""Global search with constraints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_course as jc
from tests.harness import status


def ripples(x, radius, unit, pole):
    return unit * (jnp.sum(x**2 + 10 - 10 * jnp.cos(2 * np.pi * x)) - pole / (x @ x) ** 12)


def outside(x, radius, unit, pole):
    """Of a circle that is a little off centre, which leaves (−2, −2) as the best basin."""
    return (jnp.sum((x - 0.1) ** 2) - radius**2) / unit


@pytest.mark.thorough
def test_the_lowest_feasible_basin_is_found_in_any_units_or_there_is_none():
    def search(radius, unit, pole=0.0):
        return jc.minimize_global(ripples, [(-5, 5)] * 2, (radius, unit, pole), ineq=outside)

    for unit in (1e-6, 1.0, 1e6):
        found = search(2.9, unit)
        assert found.success and found.violation == 0
        assert_allclose(found.x, -1.98991223, rtol=1e-7)
    beside_a_pole = search(2.9, 1.0, pole=1.0)  # The cost falls without end inside the circle.
    assert beside_a_pole.success
    assert_allclose(beside_a_pole.x, -1.98991223, rtol=1e-7)
    assert status(search(9.0, 1.0)) == jc.Status.INFEASIBLE


@pytest.mark.thorough
def test_the_answer_on_an_equality_has_its_multiplier_and_its_derivative():
    """On a circle, a quadratic form is least at its lowest eigenvalue times the squared radius."""

    def lowest(square):
        found = jc.minimize_global(
            lambda x: x[0] * x[1] + x[0] ** 2 / 10,
            [(-3, 3), (0, 3)],
            eq=lambda x: x @ x - square,
            method=jc.Grid(points=50),
        )
        return found.fun, found

    slope, found = jax.grad(lowest, has_aux=True)(2.0)
    least = np.linalg.eigvalsh([[0.1, 0.5], [0.5, 0]])[0]
    assert found.success
    assert_allclose([found.fun / 2, slope, found.multipliers.eq], least)


@pytest.mark.parametrize("method", ["branch-and-bound", jc.Grid(refine=False)])
def test_a_method_with_no_local_solve_is_refused(method):
    with pytest.raises(ValueError, match="no local solve"):
        jc.minimize_global(jnp.cos, (0, 5), ineq=jnp.sin, method=method)
