"""The verdict on the point where a gradient method stops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxopt_course as jc
from tests.harness import thorough

pytestmark = pytest.mark.xdist_group("stationarity")

COSTS = {
    "monkey saddle": lambda x, y: x**3 - 3 * x * y**2 + (x**2 + y**2) ** 2,
    "saddle across the axes": lambda x, y: x * y + (x**4 + y**4) / 4,
    "flat minimum": lambda x, y: x**4 + y**4,
    "unused variable": lambda x, y: (x - 1) ** 2,
    "expanded square": lambda x, y: x * x - 2.2 * x + 1.21 + y * y + x * y - 1.1 * y,
    "line of zeros": lambda x, y: (0.3 * x - 0.7 * y - 0.1) ** 2,
    "line of zeros through the origin": lambda x, y: (0.3 * x - 0.7 * y) ** 2,
    "staircase": lambda x, y: jnp.round(1e-3 * x) ** 2,
}


def cost(x, index):
    return lax.switch(index, list(COSTS.values()), *x)


def solve(name, x0, tol=None):
    return jc.minimize(cost, x0, (np.array(list(COSTS).index(name)),), tol=tol)


@pytest.mark.parametrize("tol", [None, thorough(1e-8)])
@pytest.mark.parametrize(
    ("name", "x0", "minimum"),
    [
        ("monkey saddle", [0, 0], -27 / 256),
        ("saddle across the axes", [0, 0], -0.5),
        ("saddle across the axes", [1, 1], -0.5),
        ("flat minimum", [0, 0], 0),
        ("flat minimum", [1, 2], 0),
        ("unused variable", [5, 2], 0),
        ("expanded square", [5, 2], 0),
    ],
)
def test_degenerate_costs_end_at_their_minimum(name, x0, minimum, tol):
    result = solve(name, x0, tol)
    assert result.success, result.message
    assert_allclose(result.fun, minimum, atol=1e-10)


def test_the_message_tells_of_a_direction_that_is_not_pinned_down():
    assert "singular" in solve("unused variable", [5, 2]).message
    assert "singular" not in solve("expanded square", [5, 2]).message


@pytest.mark.parametrize("name", ["line of zeros", "line of zeros through the origin"])
@pytest.mark.parametrize("distance", [1, 1e3, 1e6])
def test_a_line_of_zeros_converges_far_from_the_origin(name, distance):
    for x0 in np.random.default_rng(0).normal(0, distance, (10, 2)):
        result = solve(name, x0)
        assert result.success and result.fun < 1e-15, result.message


@pytest.mark.thorough
def test_a_stall_on_a_kink_is_not_success():
    def kinked(x):
        return 100 * jnp.abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2

    starts = np.random.default_rng(0).uniform(-2, 2, (30, 2))
    results = [jc.minimize(kinked, x0, method="bfgs") for x0 in starts]
    assert any(result.status == jc.Status.STALLED for result in results)
    assert all(result.fun < 1e-10 for result in results if result.success)


def test_a_cost_without_slope_is_reported():
    result = solve("staircase", [1, 1])
    assert result.status == jc.Status.STALLED and "all around" in result.message


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["powell_singular", "beale", "helical_valley", "wood"])
def test_standard_problems_converge_promptly(name):
    problem = getattr(jc.problems, name)
    result = jc.minimize(problem, problem.start)
    assert result.success and result.nfev < 1000
    assert_allclose(result.x, problem.minimizers[0], atol=1e-7)


@pytest.mark.thorough
def test_a_singular_minimum_at_zero_is_reached_promptly_from_any_start():
    for x0 in np.random.default_rng(0).normal(size=(30, 4)):
        result = jc.minimize(jc.problems.powell_singular, x0)
        assert result.success and result.nfev < 300
        assert_allclose(result.x, 0, atol=1e-7)


def polynomial_misfit(p, t, y):
    return jnp.sum((p[0] + p[1] * t + p[2] * t * t - y) ** 2)


def parabola_data(offset, seed):
    """Times and values in float32, and the least misfit of a parabola to them."""
    u = np.arange(35.0)
    y = np.float32(3 + 0.5 * u + 0.02 * u**2 + np.random.default_rng(seed).normal(0, 0.3, 35))
    return (np.float32(u + offset), y), np.polyfit(u, y, 2, full=True)[1][0]


@pytest.mark.thorough
@pytest.mark.parametrize("offset", [0, 30, 300, 2000, 1e4, 3e4, 1e5])
@pytest.mark.parametrize("seed", range(3))
def test_uncentred_data_in_float32_is_solved_or_says_that_it_is_not(offset, seed):
    data, best = parabola_data(offset, seed)
    result = jc.minimize(polynomial_misfit, np.zeros(3, np.float32), data)
    assert result.success or offset > 30
    assert result.fun < 1.05 * best if result.success else "jax_enable_x64" in result.message


@pytest.mark.thorough
@pytest.mark.parametrize("offset", [300, 2000, 1e4, 1e5])
@pytest.mark.parametrize("distance", [10, 1e2, 1e5, 1e8])
def test_a_far_start_does_not_make_a_sloping_valley_look_settled(distance, offset):
    data, best = parabola_data(offset, seed=0)
    for x0 in np.float32(np.random.default_rng(0).normal(0, distance, (30, 3))):
        result = jc.minimize(polynomial_misfit, x0, data)
        assert not result.success or result.fun < 1.05 * best


@pytest.mark.thorough
@pytest.mark.parametrize(("offset", "mean"), [(1e4, 0), (2000, 1e3)])
def test_neither_a_second_flat_direction_nor_a_large_mean_hides_a_valley(offset, mean):
    (t, y), best = parabola_data(offset, seed=0)
    for x0 in np.float32(np.random.default_rng(1).normal(0, 100, (400, 3))):
        result = jc.minimize(polynomial_misfit, x0, (t, y + np.float32(mean)))
        assert not result.success or result.fun < 1.05 * best


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(3))
def test_a_parabola_against_years_converges_in_float64(seed):
    data, best = parabola_data(2000, seed)
    for x0 in np.random.default_rng(0).normal(size=(200, 3)):
        result = jc.minimize(polynomial_misfit, x0, tuple(map(np.float64, data)))
        assert result.success, result.message
        assert_allclose(result.fun, best, rtol=1e-8)


def softmax_loss(p, features, labels):
    scores = features @ p["weights"] + p["bias"][None, :]
    return -jnp.mean(jnp.sum(jax.nn.log_softmax(scores) * labels, axis=1))


@pytest.mark.parametrize("columns", [5, 40])
@pytest.mark.thorough
def test_a_line_of_minima_converges_and_a_sloping_valley_does_not(columns):
    generator = np.random.default_rng(0)
    features = np.float32(generator.normal(size=(600, columns)))
    labels = np.eye(5, dtype=np.float32)[generator.integers(0, 5, 600)]
    start = {"weights": np.zeros((columns, 5), np.float32), "bias": np.zeros(5, np.float32)}
    centred = jc.minimize(softmax_loss, start, (features, labels))
    assert centred.success, centred.message
    for offset in (10, 1e3, 1e4):  # The bias absorbs it, so the minimum is the same.
        result = jc.minimize(softmax_loss, start, (features + np.float32(offset), labels))
        assert result.success or offset > 10
        assert not result.success or result.fun < centred.fun + 1e-4
