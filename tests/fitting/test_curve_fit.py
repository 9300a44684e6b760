import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_course as jc
from tests.harness import thorough

pytestmark = pytest.mark.xdist_group("curve_fit")

GENERATOR = np.random.default_rng(0)
T = np.arange(1, 13)
Y = 5 * np.exp(-0.3 * T) + 1 + GENERATOR.normal(0, 0.05, T.size)
SIGMA = GENERATOR.uniform(0.03, 0.1, T.size)
COVARIANCE = np.outer(SIGMA, SIGMA) * 0.6 ** np.abs(T[:, None] - T)


def decay(t, size, rate, floor):
    return size * jnp.exp(-rate * t) + floor


def reference(t, y, **options):
    def model(t, size, rate, floor):
        return size * np.exp(-rate * t) + floor

    return scipy.optimize.curve_fit(model, t, y, [1, 1, 0], xtol=1e-14, ftol=1e-14, **options)


@pytest.mark.parametrize(
    "options", [thorough({}), {"sigma": SIGMA, "absolute_sigma": True}, {"sigma": COVARIANCE}]
)
def test_values_and_covariance_agree_with_scipy(options):
    fit, (values, covariance) = (
        jc.curve_fit(decay, T, Y, [1, 1, 0], **options),
        reference(T, Y, **options),
    )
    assert_allclose(fit.x, values, rtol=1e-7)
    assert_allclose(fit.covariance, covariance, rtol=1e-5)
    assert_allclose(fit.stderr, np.sqrt(np.diag(covariance)), rtol=1e-5)
    assert_allclose(fit.reduced_chi_square, np.sum(fit.residuals**2) / 9)


def test_lists_and_columns_share_one_program_and_print_as_a_table():
    first = jc.curve_fit(decay, T, Y, [1, 1, 0])
    plan = jc.curve_fit.prepare(decay, T, Y, [1, 1, 0]).plan
    for t, y in [([1, 2.0, *T[2:]], list(Y)), (pd.Series(T, dtype="Int64"), pd.Series(Y))]:
        assert_array_equal(jc.curve_fit(decay, t, y, [1, 1, 0]).x, first.x)
        assert jc.curve_fit.prepare(decay, t, y, [1, 1, 0]).plan is plan
    words = repr(first).split()
    assert_allclose(
        np.float64(words[words.index("rate") + 1 :][:2]), [first.x[1], first.stderr[1]], 1e-3
    )
    assert "χ²" in words


def test_one_number_as_ydata_stands_for_all():
    fit = jc.curve_fit(lambda data, level: level - data[1], (T, Y), 0, 1.0, sigma=np.ones(12))
    assert_allclose([fit.x, fit.stderr], [Y.mean(), Y.std(ddof=1) / 12**0.5])


def plane(table, a, b, c, d, unused):
    return a * table["u"] + b * table["v"] + c * d


@pytest.mark.thorough
def test_units_and_parameters_that_the_data_cannot_determine():
    def fit(unit):
        table = pd.DataFrame({"u": unit * np.sin(T), "v": T, "label": "x"})
        return jc.curve_fit(plane, table, Y, dict.fromkeys(["unused", "a", "b", "c", "d"], 1))

    plain, scaled = fit(1), fit(1000)
    design = np.c_[np.sin(T), T, np.ones(T.size)]
    variance = np.linalg.lstsq(design, Y)[1] / 9 * np.diag(np.linalg.inv(design.T @ design))
    assert_allclose([plain.stderr["a"], plain.stderr["b"]], np.sqrt(variance[:2]))
    assert_allclose([1000 * scaled.stderr["a"], scaled.stderr["b"]], np.sqrt(variance[:2]))
    assert [plain.stderr[name] for name in ("c", "d", "unused")] == [np.inf] * 3
    assert "do not determine c, d, unused" in plain.message


@pytest.mark.thorough
def test_data_sets_of_different_lengths_share_a_batch():
    t, y = np.tile(T.astype(float), (3, 1)), np.tile(Y, (3, 1))
    t[0, 2], y[1, 8:], y[2, 3:] = np.nan, np.nan, np.nan

    def fit(t, y):
        return jc.curve_fit(decay, t, y, [1, 1, 0], sigma=COVARIANCE, nan_policy="omit")

    batch = jax.jit(jax.vmap(fit))(t, y)
    for i, kept in enumerate(~np.isnan(t + y)[:2]):
        values, covariance = reference(T[kept], Y[kept], sigma=COVARIANCE[np.ix_(kept, kept)])
        assert_allclose(batch.x[i], values, rtol=1e-7)
        assert_allclose(batch.covariance[i], covariance, rtol=1e-5)
    assert np.isinf(batch.stderr[2]).all()  # Three points leave no scatter to measure.


@pytest.mark.thorough
def test_errors_can_be_differentiated_and_a_traced_nan_is_a_status():
    def error(spread, y):
        fit = jc.curve_fit(lambda t, a: a * t, spread * T, y, 1.0, sigma=0.5, absolute_sigma=True)
        return fit.stderr, fit.status

    run = jax.jit(jax.value_and_grad(error, has_aux=True))
    (value, _), slope = run(2.0, Y)
    assert_allclose([value, slope], np.array([1 / 4, -1 / 8]) / np.linalg.norm(T))
    (value, status), _ = run(2.0, Y * np.nan)
    assert status == jc.Status.NOT_FINITE and np.isnan(value)


@pytest.mark.thorough
def test_a_tall_fit_in_float32_with_a_frozen_parameter():
    t = np.linspace(0, 10, 20_000, dtype=np.float32)
    y = np.float32(5 * np.exp(-0.3 * t) + 1 + GENERATOR.normal(0, 0.05, t.size))
    fit = jc.curve_fit(decay, t, y, np.float32([1, 1, 1]), bounds=([0, 0, 1], [9, 9, 1]))
    values, covariance = scipy.optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t) + 1, t, y)
    assert fit.success and fit.x.dtype == np.float32
    assert_allclose(fit.x, [*values, 1], rtol=1e-5)
    assert_allclose(fit.stderr, [*np.sqrt(np.diag(covariance)), 0], rtol=1e-3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"ydata": np.where(T == 4, np.nan, Y)}, r"ydata\[3\] is nan.*nan_policy"),
        ({"xdata": [*T[:-1], None]}, r"xdata\[11\] is nan"),
        ({"ydata": np.inf * Y, "nan_policy": "omit"}, r"ydata\[0\] is inf"),
        ({"ydata": np.nan * Y, "nan_policy": "omit"}, "nothing to fit"),
        ({"ydata": Y[:, None]}, r"shape \(12,\).*\(12, 1\)"),
        ({"ydata": ["a"] * 12}, "only numbers"),
        ({"xdata": pd.Series(pd.date_range("2020", periods=12))}, "timedelta64"),
        ({"xdata": pd.Series(pd.date_range("2020", periods=12, tz="UTC"))}, "timedelta64"),
        ({"xdata": list(pd.date_range("2020", periods=12).date)}, "timedelta64"),
        ({"noise": "poisson", "ydata": Y - 2}, r"ydata\[5\] is negative"),
        ({"noise": "poisson", "sigma": 1}, "Omit `sigma`"),
        ({"sigma": SIGMA[1:]}, "`sigma` has shape"),
        ({"sigma": 0 * SIGMA}, "positive"),
        ({"sigma": -COVARIANCE}, "positive definite"),
        ({"p0": [1, 1]}, "2 parameters.*floor"),
        ({"p0": {"size": 1, "rate": 1, "flor": 0}}, "flor"),
        ({"loss": "hubert"}, "Did you mean 'huber'"),
        ({"loss": jc.Huber(block=5)}, "does not divide"),
    ],
)
def test_mistakes(changes, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jc.curve_fit(decay, **{"xdata": T, "ydata": Y, "p0": [1, 1, 0]} | changes)
