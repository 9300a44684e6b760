import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_course as jc
from benchmarks import nist_data
from benchmarks.data import why_missing
from tests.harness import FITTERS, each, thorough


def linear(x, matrix, b):
    return {"misfit": matrix @ x - b}


@each(FITTERS, usually=("levenberg-marquardt",))
@pytest.mark.parametrize(
    ("rows", "unknowns", "rank"),
    [(7, 3, 3), thorough(7, 3, 2), thorough(2, 4, 2), thorough(30, 12, 9), thorough(5, 20, 5)],
)
def test_linear_fits_of_any_shape_and_rank(solver, rows, unknowns, rank):
    generator = np.random.default_rng(0)
    matrix = generator.normal(size=(rows, rank)) @ generator.normal(size=(rank, unknowns))
    b = generator.normal(size=rows)
    result = solver.fit(linear, np.zeros(unknowns), (matrix, b))
    shortest = np.linalg.lstsq(matrix, b)[0]
    assert result.success, result.message
    assert_allclose(result.residuals["misfit"], matrix @ shortest - b, atol=1e-10)
    assert_allclose(result.fun, np.sum((matrix @ shortest - b) ** 2) / 2, atol=1e-12)
    assert np.linalg.norm(result.x) < 3 * np.linalg.norm(shortest)


def uncentred_fits(solver, offset, degree):
    """Fits of a polynomial from near and far, each with its cost over the least possible."""
    generator, u = np.random.default_rng(0), np.arange(7.0)
    y = 3 + 0.5 * u + 0.2 * u**2 + generator.normal(0, 0.1, 7)
    least = np.polyfit(u, y, degree, full=True)[1][0] / 2
    matrix = np.vander(u + offset, 3, increasing=True) * (np.arange(3) <= degree)
    for distance in np.repeat([1, 1e3, 1e6], 5):
        result = solver.fit(linear, generator.normal(0, distance, 3), (matrix, y))
        yield result, result.fun / least


@each(FITTERS, usually=("levenberg-marquardt",))
@pytest.mark.parametrize(("offset", "degree"), [(1.7e9, 1), (1e11, 1), (1e5, 2)])
def test_uncentred_times_are_fitted_beyond_the_reach_of_the_hessian(solver, offset, degree):
    for result, excess in uncentred_fits(solver, offset, degree):
        assert result.success and excess < 1.001, result.message


@each(FITTERS, usually=("levenberg-marquardt",))
@pytest.mark.parametrize("offset", [1e7, 1e8, 1.7e9])
def test_uncentred_times_beyond_the_reach_of_the_jacobian_are_no_success(solver, offset):
    for result, excess in uncentred_fits(solver, offset, degree=2):
        assert not result.success or excess < 1.5
        assert result.success or "Centre" in result.message


@pytest.mark.thorough
@each(FITTERS)
def test_a_start_where_the_jacobian_vanishes(solver):
    result = solver.fit(lambda x: x[0] * x[1] * jnp.arange(3.0) - jnp.array([1, 2, 4]), [0, 0])
    assert result.success, result.message
    assert_allclose(result.x[0] * result.x[1], 2)


@each(FITTERS, usually=("levenberg-marquardt",))
@pytest.mark.thorough
def test_a_float32_fit_too_ill_conditioned_for_the_normal_equations(solver):
    matrix = np.vander(np.linspace(0, 1, 40), 7).astype(np.float32)
    result = solver.fit(linear, np.zeros(7, np.float32), (matrix, matrix.sum(axis=1)))
    assert result.success, result.message
    assert_allclose(result.x, 1, atol=1e-2)


def test_a_rate_is_not_thrown_onto_a_plateau():
    t = np.linspace(1, 12, 8)
    result = jc.least_squares(
        lambda p: p[0] * (1 - jnp.exp(-p[1] * t)) - 900 * (1 - 0.7**t), [1, 1]
    )
    assert_allclose(result.x, [900, -np.log(0.7)])


@pytest.mark.skipif(bool(why_missing("nist")), reason=why_missing("nist") or "")
@pytest.mark.parametrize("name", ["BoxBOD", "MGH10", "Nelson"])
def test_hard_nist_fits(name):
    data = nist_data.load(name)
    for start in data.starts:
        result = jc.least_squares(data.residuals, start)
        assert result.success and data.digits(result.x) > 9
