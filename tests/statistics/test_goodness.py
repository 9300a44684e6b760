"""R², AIC and BIC are lmfit's where the scatter gives the scale, and otherwise statsmodels'."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_course as jc

pytestmark = pytest.mark.xdist_group("goodness")
thorough = pytest.mark.thorough

T, GENERATOR = np.linspace(0, 4, 25), np.random.default_rng(0)
SIGMA = 0.05 + T / 20
Y = 3 * np.exp(-0.8 * T) + 0.5 + SIGMA * GENERATOR.normal(size=25)
COUNTS, DESIGN = GENERATOR.poisson(9 * np.exp(-T)), np.c_[np.ones(25), T]
COVARIANCE = np.outer(SIGMA, SIGMA) * np.exp(-np.abs(np.subtract.outer(T, T)) * 4)


def decay(x, size, rate, level):
    return size * jnp.exp(-rate * x) + level


def line(x, a, b):
    return a + b * x


def measures(fit):
    return [fit.r_squared, fit.aic, fit.bic]


@pytest.mark.parametrize("fixed", [[], pytest.param(["level"], marks=thorough)])
def test_a_fit_scaled_by_its_scatter(fixed):
    import lmfit

    start = {"size": 1.0, "rate": 1.0, "level": 0.4}
    settings = {name: {"value": v, "vary": name not in fixed} for name, v in start.items()}
    model = lmfit.Model(lambda x, size, rate, level: size * np.exp(-rate * x) + level)
    theirs = model.fit(Y, lmfit.create_params(**settings), weights=1 / SIGMA, x=T)
    fit = jc.curve_fit(decay, T, Y, start, sigma=SIGMA, fixed=fixed)
    assert_allclose(measures(fit), [theirs.rsquared, theirs.aic, theirs.bic], rtol=1e-6)
    assert f"AIC         {theirs.aic:.5g}"[:-1] in repr(fit) and "R²" in repr(fit)
    assert fit.to_dict()["bic"] == fit.bic


@thorough
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_counts(transform):
    from statsmodels.genmod.api import GLM, families

    def fit(counts):
        return jc.curve_fit(lambda x, *p: jnp.exp(line(x, *p)), T, counts, [0, 0], noise="poisson")

    theirs = GLM(COUNTS, DESIGN, families.Poisson()).fit()
    explained = 1 - theirs.deviance / theirs.null_deviance
    assert_allclose(measures(transform(fit)(COUNTS)), [explained, theirs.aic, theirs.bic_llf])


@thorough
@pytest.mark.parametrize("sigma", [SIGMA, COVARIANCE])
def test_known_errors(sigma):
    from scipy.stats import multivariate_normal
    from statsmodels.regression.linear_model import GLS

    covariance = sigma if sigma.ndim == 2 else np.diag(sigma**2)
    theirs = GLS(Y, DESIGN, covariance).fit()
    misfit = -2 * multivariate_normal(theirs.fittedvalues, covariance).logpdf(Y)
    fit = jc.curve_fit(line, T, Y, [0, 0], sigma=sigma, absolute_sigma=True)
    assert_allclose(measures(fit), [theirs.rsquared, misfit + 4, misfit + 2 * np.log(25)])
    scaled = jc.curve_fit(line, T, Y, [0, 0], sigma=sigma)
    assert_allclose(scaled.r_squared, 1 - np.sum(theirs.resid**2) / (25 * Y.var()))


@thorough
@pytest.mark.parametrize("is_absolute", [False, True])
def test_a_batch_with_gaps(is_absolute):
    def fit(t, y, **options):
        return jc.curve_fit(line, t, y, [0, 0], sigma=0.1, absolute_sigma=is_absolute, **options)

    padded = np.stack([Y, np.where(T < 3, Y, np.nan)])
    batch = jax.vmap(lambda y: fit(T, y, nan_policy="omit"))(padded)
    expected = [measures(fit(T, Y)), measures(fit(T[T < 3], Y[T < 3]))]
    assert_allclose(np.transpose(measures(batch)), expected)
    assert_allclose(measures(batch[1]), expected[1])
    slope = jax.grad(lambda y: fit(T, y).aic)(Y)[3]
    nudge = 1e-6 * (np.arange(25) == 3)
    assert_allclose(slope, (fit(T, Y + nudge).aic - fit(T, Y - nudge).aic) / 2e-6, rtol=1e-5)


@thorough
def test_other_entry_points_have_what_they_can_know():
    def residuals(p):
        return line(T, *p) - Y

    fit, squares = (
        jc.curve_fit(line, T, Y, [0, 0]),
        jc.least_squares(residuals, [0, 0], errors=True),
    )
    assert squares.r_squared is None
    assert_allclose(measures(squares)[1:], measures(fit)[1:])
    assert measures(jc.least_squares(residuals, [0, 0])) == [None] * 3
    tied = jc.minimize(lambda x: 3 + x @ x, [1, 1, 1], eq=lambda x: x[0] - x[1], errors=True)
    assert measures(tied) == [None, pytest.approx(2 * 3 + 2 * 2), None]
    assert np.isnan(jc.curve_fit(line, T, 0 * Y, [0, 0]).r_squared)
