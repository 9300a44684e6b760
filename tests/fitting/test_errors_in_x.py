"""`sigma_x` gives ODRPACK's fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from odrpack import odr_fit

import jaxopt_course as jc
from tests.harness import status

pytestmark = pytest.mark.xdist_group("errors in x")
thorough = pytest.mark.thorough

# Pearson's data, with York's weights.
X = np.array([0, 0.9, 1.8, 2.6, 3.3, 4.4, 5.2, 6.1, 6.5, 7.4])
Y = np.array([5.9, 5.4, 4.4, 4.6, 3.5, 3.7, 2.8, 2.8, 2.4, 1.5])
SIGMA_X = np.array([1000, 1000, 500, 800, 200, 80, 60, 20, 1.8, 1]) ** -0.5
SIGMA = np.array([1, 1.8, 4, 8, 20, 20, 70, 70, 100, 500]) ** -0.5

T, NOISE = np.linspace(0.2, 5, 40), np.random.default_rng(0).normal(size=(4, 40))
TIMES, LEVELS = T + 0.1 * NOISE[0], 3 * np.exp(-0.8 * T) + 0.5 + 0.03 * NOISE[1]


def line(x, a, b):
    return a + b * x


def decay(x, size, rate, level):
    return size * jnp.exp(-rate * x) + level


def fit_decay(x=TIMES, y=LEVELS, p0=(1.0, 1.0, 0.0), sigma_x=0.1, **options):
    return jc.curve_fit(decay, x, y, p0 and list(p0), sigma=0.03, sigma_x=sigma_x, **options)


def by_odrpack(model, x, y, p0, sigma, sigma_x):
    weights = {"weight_x": np.ones_like(x) / sigma_x**2, "weight_y": np.ones_like(y) / sigma**2}
    tight = {"sstol": 1e-15, "partol": 1e-15, "maxit": 500, "diff_scheme": "central"}
    return odr_fit(
        lambda x, p: np.array(model(x, *p)), x, y, np.array(p0, float), **weights, **tight
    )


def assert_agrees(fit, theirs, rtol=1e-6):
    assert fit.success
    assert_allclose(fit.x, theirs.beta, rtol=rtol)
    assert_allclose(fit.stderr, theirs.sd_beta, rtol=rtol)
    assert_allclose(
        [2 * fit.fun, fit.reduced_chi_square], [theirs.sum_square, theirs.res_var], rtol
    )


def test_pearsons_data():
    fit = jc.curve_fit(line, X, Y, [0, 0], sigma=SIGMA, sigma_x=SIGMA_X)
    assert_allclose(fit.x, [5.4799, -0.48053], atol=5e-5)  # York's own figures.
    assert_agrees(fit, by_odrpack(line, X, Y, [5, -1], SIGMA, SIGMA_X))
    exact = jc.curve_fit(line, X, Y, [0, 0], sigma=SIGMA, sigma_x=0 * SIGMA_X)
    assert_allclose(exact.x, np.polyfit(X, Y, 1, w=1 / SIGMA)[::-1])
    turned = jc.curve_fit(line, Y, X, [0, 0], sigma=SIGMA_X, sigma_x=SIGMA)
    assert_allclose(turned.x[1], 1 / fit.x[1])


@thorough
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-6), (np.float32, 1e-4)])
def test_a_nonlinear_model(dtype, rtol):
    theirs, data = by_odrpack(decay, TIMES, LEVELS, [1, 1, 0], 0.03, 0.1), (TIMES, LEVELS)
    fit = fit_decay(*(v.astype(dtype) for v in data), p0=tuple(np.array([1, 1, 0], dtype)))
    assert_agrees(fit, theirs, rtol)


@thorough
def test_no_start_known_errors_and_a_gap():
    theirs = by_odrpack(decay, TIMES[1:], LEVELS[1:], [1, 1, 0], 0.03, 0.1)
    errors = np.r_[np.nan, np.full(39, 0.1)]
    fit = fit_decay(p0=None, sigma_x=errors, nan_policy="omit", absolute_sigma=True)
    assert fit.success and fit.residuals[0] == 0
    assert_allclose(fit.x, theirs.beta, rtol=1e-6)
    assert_allclose(fit.covariance, theirs.cov_beta, rtol=1e-5)


@thorough
@pytest.mark.parametrize("form", ["rows", "columns", "tuple", "dict"])
def test_several_predictors(form):
    def surface(x, a, b, c):
        return a * x[0] ** b * jnp.exp(c * x[1])

    true, errors = np.stack([T, 2 + np.sin(7 * T)]), np.array([[0.02], [0.05]])
    x, y = true + errors * NOISE[:2], np.array(surface(true, 2, 1.3, -0.4)) + 0.05 * NOISE[2]
    model, xdata, sigma_x = {
        "rows": (surface, x, errors),
        "columns": (lambda x, *p: surface(x.T, *p), x.T, errors[:, 0]),
        "tuple": (lambda x, *p: surface(x[::2], *p), (x[0], T, x[1]), (0.02, None, 0.05)),
        "dict": (
            lambda x, *p: surface((x["t"], x["a"]), *p),
            {"t": x[0], "group": np.arange(40), "a": x[1]},
            {"t": 0.02, "a": 0.05},
        ),
    }[form]
    fit = jc.curve_fit(model, xdata, y, [1.0, 1, 0], sigma=0.05, sigma_x=sigma_x)
    assert_agrees(fit, by_odrpack(surface, x, y, [1, 1, 0], 0.05, errors))


@thorough
@pytest.mark.parametrize("model", [lambda x, a: a * jnp.sin(3 * x), lambda x, a: a * abs(x - 2)])
def test_the_residuals_are_distances_beside_a_sharp_turn_too(model):
    x, y = T + 0.1 * NOISE[0], np.array(model(T, 2.0)) + 0.1 * NOISE[1]
    x, y = np.r_[x, 2.01], np.r_[y, model(2.01, 2.0) - 0.3]
    fit = jc.curve_fit(model, x, y, [1.5], sigma=0.1, sigma_x=0.1)
    moves = np.linspace(-0.5, 0.5, 100_001)[:, None]
    squares = moves**2 + (np.array(model(x[None] + moves, fit.x[0])) - y[None]) ** 2
    assert fit.success
    assert_allclose(np.abs(fit.residuals), np.sqrt(squares.min(axis=0)) / 0.1, atol=1e-3)


@thorough
def test_a_batch_and_derivatives():
    times = jnp.stack([TIMES, T + 0.1 * NOISE[2], TIMES])
    batch = jax.vmap(lambda x, s: fit_decay(x, sigma_x=s))(times, jnp.array([0.1, 0.2, -0.1]))
    assert_agrees(batch[0], by_odrpack(decay, TIMES, LEVELS, [1, 1, 0], 0.03, 0.1))
    assert_agrees(batch[1], by_odrpack(decay, np.array(times[1]), LEVELS, [1, 1, 0], 0.03, 0.2))
    assert status(batch[2]) == jc.Status.NOT_FINITE

    def answer(shift):
        fit = fit_decay(TIMES + shift * NOISE[3], sigma_x=0.1 + shift)
        return jnp.append(fit.x, fit.stderr)

    difference = (answer(1e-5) - answer(-1e-5)) / 2e-5
    assert_allclose(jax.jacrev(answer)(0.0), difference, rtol=1e-5)


@thorough
def test_memory_grows_linearly_with_the_points():
    def largest_temporary(points):
        data = jax.ShapeDtypeStruct((points,), float)
        program = jax.jit(lambda x, y: fit_decay(x, y, rescue=False).x).lower(data, data).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert largest_temporary(100_000) < 100_000 * 8 * 400


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"sigma_x": SIGMA_X[1:]}, ValueError, r"`sigma_x` has shape \(9,\)"),
        ({"sigma_x": np.eye(10)}, ValueError, "`sigma_x` has shape"),
        ({"sigma_x": -SIGMA_X}, ValueError, r"cannot be negative, but sigma_x\[0\]"),
        ({"sigma_x": np.nan}, ValueError, "sigma_x.* is nan"),
        ({"sigma_x": "small"}, TypeError, "`sigma_x` must hold only numbers"),
        ({"sigma": np.eye(10)}, ValueError, "independent Gaussian"),
        ({"noise": "poisson"}, ValueError, "independent Gaussian"),
        ({"ydata": np.stack([Y, Y])}, ValueError, "an x of its own"),
        ({"xdata": (X, X)}, ValueError, "several arrays"),
        ({"xdata": {"t": X}, "sigma_x": {"time": 1}}, ValueError, r"names \['time'\]"),
        ({"model": lambda x, a, b: a + b * (x - x.mean())}, ValueError, "its own x alone"),
        ({"model": jc.black_box(line)}, TypeError, "black box"),
    ],
)
def test_a_mistake_is_named(changes, error, words):
    call = {"model": line, "xdata": X, "ydata": Y, "p0": [0, 0], "sigma_x": SIGMA_X}
    with pytest.raises(error, match=words):
        jc.curve_fit(**call | changes)


@thorough
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_point_at_the_edge_of_the_domain(dtype):
    def fit(first_x, first_y, first_error):
        x, y = np.r_[first_x, 1:6], np.r_[first_y, 2 * np.sqrt(np.r_[1:6]) + 0.05 * NOISE[0, :5]]
        x, y, errors = (v.astype(dtype) for v in (x, y, np.r_[first_error, [0.05] * 5]))
        start = np.ones(2, dtype)
        return jc.curve_fit(lambda x, a, k: a * x**k, x, y, start, sigma=0.05, sigma_x=errors)

    x, y = np.r_[1.0:6], 2 * np.sqrt(np.r_[1:6]) + 0.05 * NOISE[0, :5]
    without = by_odrpack(lambda x, a, k: a * x**k, x, y, [1, 1], 0.05, 0.05).beta
    for point in [
        (0, 0.03, 0),
        (0, 0.03, 0.05),
        (-0.02, 0.03, 0.05),
        (0.01, -0.05, 0.05),
        (0, -0.03, 0.05),
    ]:
        found = fit(*point)
        assert found.success, point
        assert_allclose(found.x, without, rtol=1e-3)
