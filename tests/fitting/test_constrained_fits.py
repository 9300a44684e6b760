"""A fit with an equality is the fit in which one parameter has been eliminated."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_course as jc

pytestmark = pytest.mark.thorough

T = np.linspace(0, 400, 25)
COUNTS = np.random.default_rng(3).poisson(700 * np.exp(-T / 90) + 100).astype(float)


def decay(t, size, time, floor):
    return size * jnp.exp(-t / time) + floor


def eliminated(t, size, time):
    return decay(t, size, time, 800 - size)


def above(limits, p):
    return (p - limits)[1]


def total(p):
    return p[0] + p[2] - 800


@pytest.mark.parametrize(("dtype", "noise"), [(np.float32, "gaussian"), (np.float64, "poisson")])
def test_the_parameters_and_their_errors(dtype, noise):
    t, y, p0 = dtype(T), dtype(COUNTS), dtype([500, 50, 50])
    fit = jc.curve_fit(decay, t, y, p0, eq=total, noise=noise)
    plain = jc.curve_fit(eliminated, t, y, p0[:2], noise=noise)
    assert fit.success and fit.x.dtype == dtype
    assert_allclose(fit.x[:2], plain.x, rtol=1e-4)
    assert_allclose(fit.stderr, plain.stderr[np.array([0, 1, 0])], rtol=1e-3)
    assert_allclose(fit.reduced_chi_square, plain.reduced_chi_square, rtol=1e-4)
    assert jc.propagate(total, fit)[1] < 1e-3 * fit.stderr[0]


def test_the_intervals():
    found = jc.intervals(jc.curve_fit, decay, T, COUNTS, [500, 50, 50], eq=total)
    plain = jc.intervals(jc.curve_fit, eliminated, T, COUNTS, [500, 50])
    assert found.success
    assert_allclose(found.lower, [*plain.lower, 800 - plain.upper[0]], rtol=1e-5)
    assert_allclose(found.upper, [*plain.upper, 800 - plain.lower[0]], rtol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_interval_ends_at_an_inequality(dtype):
    """With centred times, the intercept and the slope are independent. Their errors are ½, √½."""
    t = dtype([-1, 0, 0, 1])
    for limit, slope in [(-0.45, -0.7), (0, -0.3), (30, 29.9), (0, 0.3), (2, 2.5)]:
        found = jc.intervals(
            jc.curve_fit,
            lambda t, a, b: a + b * t,
            t,
            dtype(2 + slope * t),
            dtype([1, 1]),
            absolute_sigma=True,
            ineq=partial(above, np.array([0, 0], dtype) + limit),
        )
        reach = np.sqrt(0.5 + max(limit - slope, 0) ** 2)
        assert found.success
        assert_allclose(found.lower, [1.5, limit], rtol=1e-4, atol=1e-4)
        assert_allclose(found.upper, [2.5, slope + reach], rtol=1e-4, atol=1e-4)


def test_a_large_fit_goes_sparse():
    """The nearest rising sequence to a falling one is constant."""
    falling = np.linspace(3, 1, 400)
    fit = jax.jit(lambda y: jc.least_squares(lambda x: x - y, 0 * y, ineq=jnp.diff))(falling)
    assert fit.success
    assert_allclose(fit.x, 2, atol=1e-6)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jc.curve_fit(decay, T, COUNTS, eq=total), "heeds only `bounds`.*Pass `p0`"),
        (lambda: jc.curve_fit(decay, T, COUNTS, [1, 1, 1], eq=total, method="lm"), "interior-p"),
        (lambda: jc.least_squares(jnp.sin, [1.0], eq=jnp.sum, sparsity=np.eye(1)), "'auto'"),
        (
            lambda: jc.intervals(jc.curve_fit, decay, T, COUNTS, [1, 1, 1], penalty=jc.L1(1)),
            "no `e",
        ),
    ],
)
def test_refusals(call, words):
    with pytest.raises(ValueError, match=words):
        call()
