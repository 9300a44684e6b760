"""Costs with more noise than a few roundings, and unknowns that lose their effect."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import jaxopt_course as jc

TIMES = np.linspace(0, 5, 64)


def decay_data(seed):
    return 3 * np.exp(-0.7 * TIMES) + 0.5 + np.random.default_rng(seed).normal(0, 0.02, 64)


def gaussian_process(p, y):
    kernel = jnp.exp(p[0] - np.subtract.outer(TIMES, TIMES) ** 2 / jnp.exp(p[1]))
    lower = jnp.linalg.cholesky(kernel + jnp.exp(p[2]) * np.eye(64))
    whitened = jax.scipy.linalg.solve_triangular(lower, y, lower=True)
    return whitened @ whitened / 2 + jnp.sum(jnp.log(jnp.diag(lower)))


@pytest.mark.thorough
@pytest.mark.parametrize("way", [lambda f: f, jax.jit], ids=["direct", "jit"])
@pytest.mark.parametrize("method", ["bfgs", "l-bfgs", "newton"])
def test_a_likelihood_by_cholesky_converges_on_every_data_set(method, way):
    solve = way(lambda y: jc.minimize(gaussian_process, [0, 0, -3], (y,), method=method))
    both = jax.jit(jax.value_and_grad(gaussian_process))
    for y in map(decay_data, range(40)):
        result = solve(y)
        assert result.success, result.message
        better = scipy.optimize.minimize(both, result.x, (y,), jac=True, method="L-BFGS-B")
        assert result.fun < better.fun + 1e-8


def with_a_float32_part(p, y):
    model = p[0] * jnp.exp((-p[1] * TIMES).astype(np.float32)) + p[2]
    return jnp.sum((model - y) ** 2)


def with_an_adaptive_integrator(p, y):
    model = odeint(lambda z, _, rate: -rate * z, p[0], TIMES, p[1], rtol=1e-6, atol=1e-6)
    return jnp.sum((model + p[2] - y) ** 2)


def with_a_large_offset(p, y):
    return jnp.sum((p[0] * jnp.exp(-p[1] * TIMES) + p[2] - y) ** 2 + 1e6) - 64e6


@pytest.mark.thorough
@pytest.mark.parametrize(
    "cost",
    [with_a_float32_part, with_a_large_offset, with_an_adaptive_integrator],
)
def test_a_noisy_cost_converges_as_far_as_its_noise_allows(cost):
    solve = jax.jit(lambda y: jc.minimize(cost, np.ones(3), (y,)))
    for y in map(decay_data, range(10)):
        best = scipy.optimize.curve_fit(lambda t, a, b, c: a * np.exp(-b * t) + c, TIMES, y)[0]
        result = solve(y)
        assert result.success, result.message
        assert_allclose(result.x, best, rtol=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize(("reach", "rate"), [(275, 1), (275, 0.5), (150, 2), (100, 1)])
def test_a_fit_on_a_plateau_is_solved_or_names_what_was_lost(reach, rate):
    x = np.linspace(50, reach, 10)
    for seed in range(5):
        y = 600 * np.exp(-0.02 * x) + np.random.default_rng(seed).normal(size=x.size)
        fit = jc.curve_fit(lambda x, height, rate: height * jnp.exp(rate * x), x, y, [1, rate])
        if fit.success:
            assert_allclose(fit.x, [600, -0.02], rtol=0.05)
        else:
            assert "height" in fit.message or fit.status != jc.Status.STALLED


@pytest.mark.thorough
def test_an_unknown_that_has_lost_its_effect_is_not_a_success():
    def cost(p):
        return jnp.sum((p["size"] * jnp.exp(-p["rate"] * (1 + TIMES)) + p["level"] - y) ** 2)

    y = decay_data(0)
    result = jc.minimize(cost, {"size": 1.0, "rate": 200.0, "level": 0.0})
    assert result.fun < 0.1 if result.success else "rate" in result.message


@pytest.mark.thorough
def test_a_direct_call_ends_as_it_does_under_jit():
    def solve(x0):
        return jc.minimize(lambda x: x[0] * x[1] + jnp.sum(x**4) / 4, x0)

    for x0 in np.zeros(2), np.array([1.0, -2.0]):  # The first is a saddle, and needs the rescue.
        direct, traced = solve(x0), jax.jit(solve)(x0)
        assert direct.success and direct.message == traced.message
        assert_allclose([direct.x, traced.x], [np.sign(direct.x)] * 2, rtol=1e-14)


def two_normals(p, sample):
    shares = jax.nn.log_sigmoid(jnp.stack([p[0], -p[0]]))
    misses = (sample[None, :] - p[1:3, None]) * jnp.exp(-p[3:, None])
    return -jnp.sum(jax.nn.logsumexp((shares - p[3:])[:, None] - misses**2 / 2, axis=0))


@pytest.mark.thorough
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_mixture_from_zeros_parts_its_two_normals(dtype):
    solve = jax.jit(lambda sample: jc.minimize(two_normals, np.zeros(5, dtype), (sample,)))
    result = solve(dtype([-3, -2, -1, 1, 2, 4]))
    assert result.success
    assert_allclose(result.fun, 7.158, atol=1e-3)
    generator = np.random.default_rng(0)
    both, hessian = jax.jit(jax.value_and_grad(two_normals)), jax.jit(jax.hessian(two_normals))
    for _ in range(20):
        sample = generator.normal(np.repeat([-2, 2], 100), np.repeat([1, 0.7], 100))
        best = scipy.optimize.minimize(both, [0, -2, 2, 0, 0], (sample,), jac=True)
        result = solve(dtype(sample))
        assert result.success
        assert_allclose(result.fun, best.fun, rtol=1e-5)
    # From far off, the first steps can lead to another minimum, or leave one normal with no data.
    for means in 20 * [[55, 80], [165, 185], [1000, 1020]]:
        sample = generator.normal(np.repeat(means, 100), 5)
        result = solve(dtype(sample))
        if result.success:
            assert np.linalg.eigvalsh(hessian(np.float64(result.x), sample))[0] > 1e-3, result


@pytest.mark.thorough
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_decay_that_fits_only_its_first_datum_is_no_success(dtype):
    def cooling(t, first, time, last):
        return (first - last) * jnp.exp(-t / time) + last

    t = np.linspace(50, 2500, 50)
    data = 70 * np.exp(-t[None] / 350) + 22 + np.random.default_rng(0).normal(0, 0.2, (20, 50))
    fits = jax.vmap(lambda y: jc.curve_fit(cooling, dtype(t), y, np.ones(3, dtype)))(dtype(data))
    assert np.all(~fits.success | (np.abs(fits.x[:, 1] - 350) < 10))


@pytest.mark.thorough
def test_two_parameters_that_share_one_datum_by_design_are_a_success():
    def residuals(p):
        return [p[0] * jnp.exp(-p[1]) - 2, p[2] - np.arange(3)]

    fit = jc.least_squares(residuals, np.ones(3))
    assert fit.success
    assert_allclose(fit.fun, 1)


@pytest.mark.thorough
def test_a_signal_of_zero_beside_a_background():
    def likelihood(p):
        expected = 6 * p[0] + 40 + 8 * p[1]
        return expected - 40 * jnp.log(expected) + p[1] ** 2 / 2

    result = jc.minimize(likelihood, np.float32([1, 0]), bounds=[(0, None), (None, None)])
    assert result.success
    assert_allclose(result.x, 0, atol=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "cost",
    [
        lambda p: jnp.sum((np.ones(3) - p[0]) ** 2 / (2 * p[1] ** 2) + jnp.log(p[1])),
        lambda p: jnp.log(p[0] - 1) + (p[1] - 2) ** 2,
    ],
    ids=["a normal distribution on equal data", "a logarithm"],
)
def test_a_cost_that_falls_into_a_pole_is_no_success(cost):
    starts = np.random.default_rng(0).uniform(1.1, 3, (100, 2))
    assert not jax.vmap(lambda p0: jc.minimize(cost, p0).success)(starts).any()
