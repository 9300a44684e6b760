import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_course as jc
from jaxopt_course.fitting.start.linearity import linear_parameters
from jaxopt_course.tracing.flatten import Layout
from tests.harness import thorough

pytestmark = pytest.mark.xdist_group("no_start")


def growth(x, a, b):
    return a * jnp.exp(b * x)


def wave(x, size, frequency, phase, level):
    return size * jnp.sin(frequency * x + phase) + level


def peak(x, height, centre, width, level):
    return height * jnp.exp(-(((x - centre) / width) ** 2) / 2) + level


def logistic(x, top, rate, middle):
    return top / (1 + jnp.exp(-rate * (x - middle)))


def hill(x, low, high, half, power):
    return low + (high - low) / (1 + (x / half) ** power)


def noisy(model, x, truth, noise):
    return np.asarray(model(x, *truth)) + np.random.default_rng(0).normal(0, noise, len(x))


@pytest.mark.parametrize(
    ("model", "x", "truth", "noise"),
    [
        (growth, np.arange(50, 276, 25.0), (600, -0.02), 1),
        thorough(growth, np.arange(1990, 2020, 3.0), (1e-24, 0.03), 1),
        thorough(
            lambda x, a, b, c: a - b * jnp.exp(-c * x), np.linspace(0, 3, 40), (750, 6, 7), 0.2
        ),
        thorough(logistic, np.arange(1950, 2021.0), (8e4, 0.15, 1991), 900),
        thorough(peak, np.linspace(4e-7, 7e-7, 300), (-3e4, 6.563e-7, 2e-9, 1e5), 2e3),
        thorough(peak, np.linspace(0, 50, 30_000), (2, 31, 0.5, 1), 0.5),
        thorough(hill, np.r_[0, np.logspace(-9, -4, 11)], (5, 100, 3e-8, 0.8), 2),
        thorough(lambda x, a, b, c: a * x**b + c, np.logspace(0, 4, 30), (50, -0.7, 2), 0.1),
        thorough(lambda x, a, b: a * x + b, np.arange(1990, 2020.0), (3, -5000), 2),
    ],
)
def test_the_fit_is_that_from_the_true_parameters(model, x, truth, noise):
    y = noisy(model, x, truth, noise)
    fit, expected = jc.curve_fit(model, x, y), scipy.optimize.curve_fit(model, x, y, truth)[0]
    assert fit.success and np.isnan(fit.alternative).all()
    assert np.all(np.abs(fit.x - expected) < 0.01 * fit.stderr)
    assert_array_equal(jc.curve_fit(model, x, y).x, fit.x)


@pytest.mark.thorough
def test_a_batch_of_waves_in_float32_keeps_to_its_bounds_and_names_an_alias():
    x, frequencies = np.arange(60.0), [0.21, 1.3, 2.9]
    data = np.stack([noisy(wave, x, (2, frequency, 1, 5), 0.1) for frequency in frequencies])

    def fit(y, highest):
        return jc.curve_fit(wave, x, y, bounds=([0, 0, -4, 0], [9, highest, 4, 9]))

    with jax.enable_x64(False):
        batch = jax.jit(jax.vmap(fit, (0, None)))
        plain, aliased = batch(data, 3.0), batch(data, 6.2)
    for found in (plain, aliased):
        assert found.success.all()
        assert_allclose(found.x[:, 1], frequencies, atol=2e-3)
    assert np.isnan(plain.alternative).all()
    # The search shuns an alias that swings far faster than the true curve, and this one does not.
    assert_allclose(aliased.alternative[2, 1], 2 * np.pi - 2.9, atol=2e-3)
    assert "fits about as well" in jax.tree.map(lambda a: a[2], aliased).message


@pytest.mark.thorough
def test_one_peak_fitted_to_two_has_an_alternative():
    x = np.arange(100.0)
    fit = jc.curve_fit(peak, x, peak(x, 1, 20, 2, 0) + peak(x, 0.99, 70, 2, 0))
    assert_allclose([fit.x[1], fit.alternative[1]], [20, 70], atol=0.01)


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{"noise": "poisson"}, {"loss": "cauchy"}])
def test_sparse_counts_and_outliers(options):
    x = np.arange(100.0)
    y = np.random.default_rng(0).poisson(peak(x, 12, 70, 4, 0.3))
    y[10] += 60 * ("loss" in options)
    fit, expected = (jc.curve_fit(peak, x, y, p0, **options) for p0 in (None, [12, 70, 4, 0.3]))
    assert fit.success
    assert_allclose(fit.x, expected.x, rtol=1e-6)


@pytest.mark.thorough
def test_the_fit_can_be_differentiated():
    x = np.arange(8.0)
    slopes = jax.jacrev(lambda a: jc.curve_fit(growth, x, growth(x, a, -a / 10)).x)(3.0)
    assert_allclose(slopes, [1, -0.1])


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (lambda a, b, c, d: hill(np.ones(3), a, b, c, d), "ab"),
        (lambda a, b, c, d: a * b + jnp.where(c > 0, d, 0), "ad"),
        (lambda a, b, c, d: jnp.polyval(jnp.stack([a, b]), 2.0, unroll=2) / c + d.astype(int), ""),
        (lambda a, b, c, d: np.ones((3, 2)) @ jnp.stack([a, b]) / c + d * d, "ab"),
    ],
)
def test_linear_parameters(model, expected):
    flags = linear_parameters(model, Layout.of(np.ones(4), "p")[0])
    assert "".join(np.array(list("abcd"))[list(flags)]) == expected


@pytest.mark.thorough
def test_a_failure_from_a_start_suggests_the_search():
    x = np.arange(50, 276, 25.0)
    assert "Leave `p0` out" in jc.curve_fit(growth, x, growth(x, 600, -0.02), [1, 9]).message


def test_mistakes():
    with pytest.raises(TypeError, match="cannot be read"):
        jc.curve_fit(lambda x, *p: p[0] * x, [1, 2], [1, 2])
    with pytest.raises(ValueError, match="equal `bounds`"):
        jc.curve_fit(growth, [1, 2], [1, 2], fixed=["a"])
