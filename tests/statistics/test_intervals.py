import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

import jaxopt_course as jc
from tests.harness import thorough

pytestmark = pytest.mark.xdist_group("intervals")

T = np.linspace(0.5, 4, 10)
ONE_SIGMA = scipy.stats.norm.ppf((1 + 0.6827) / 2)


def rise(t, top, rate):
    return top * -jnp.expm1(-rate * t)


def reference(y, level):
    """The rate's interval by the F-test. The top is linear, so the profile has a closed form."""

    def profile(rate):
        shape = -np.expm1(-rate * T)
        return y @ y - (shape @ y) ** 2 / (shape @ shape)

    best = scipy.optimize.minimize_scalar(profile, bounds=(1e-3, 9), options={"xatol": 1e-12})
    height = best.fun * (1 + scipy.stats.f.ppf(level, 1, 8) / 8)
    return [
        scipy.optimize.brentq(lambda r: profile(r) - height, best.x, far)
        if profile(far) > height
        else np.inf
        for far in (-1, 99)
    ]


def noisy(rate, noise):
    return rise(T, 2, rate) + noise * np.random.default_rng(0).normal(size=T.size)


@pytest.mark.parametrize(("rate", "noise"), [(0.8, 0.1), (0.1, 0.04), (4.0, 0.2)])
@pytest.mark.parametrize("level", [0.6827, 0.99])
def test_a_fit_has_the_intervals_of_the_f_test(rate, noise, level):
    y = np.asarray(noisy(rate, noise))
    found = jc.intervals(jc.curve_fit, rise, T, y, [2, 1], level=level, bounds=([0, 0], np.inf))
    lower, upper = reference(y, level)
    assert found.success and "rate" in str(found)
    assert_allclose([found.lower[1], found.upper[1]], [max(lower, 0), upper], rtol=1e-4, atol=1e-5)
    assert np.isinf(found.upper[0]) == (lower < 0)  # A straight line is a rise with no top.


def counted(p, count, exposure):
    """A signal over a background, which a second measurement of 20 counts pins down."""
    signal, background = p["signal"], p["background"]
    expected = exposure * (signal + background)
    return expected - count * jnp.log(expected) + 5 * background - 20 * jnp.log(background)


@pytest.mark.thorough
def test_a_likelihood_with_a_bound_and_the_derivative_of_an_end():
    def ends(exposure, count=5.0, **options):
        start, bounds = {"signal": 1.0, "background": 3.0}, {"signal": (0, None)}
        return jc.intervals(
            jc.minimize, counted, start, (count, exposure), bounds=bounds, **options
        )

    found = ends(1.0)
    assert found.success and found.lower["signal"] == 0
    at_end = scipy.optimize.minimize_scalar(
        lambda b: counted({"signal": found.upper["signal"], "background": b}, 5, 1), bounds=(1, 9)
    )
    assert_allclose(at_end.fun - found.result.fun, ONE_SIGMA**2 / 2, rtol=1e-4)
    slope = jax.grad(lambda e: ends(e).upper["signal"])(1.0)
    assert_allclose(slope, (ends(1.01).upper["signal"] - ends(0.99).upper["signal"]) / 0.02, 1e-3)
    held = ends(1.0, fixed="background")
    assert held.success and held.lower["background"] == held.upper["background"] == 3


@pytest.mark.thorough
def test_shares_under_a_constraint_have_the_binomial_interval():
    counts = np.array([3.0, 30.0, 67.0])
    found = jc.intervals(
        jc.minimize,
        lambda p: -counts @ jnp.log(p),
        np.full(3, 0.3),
        bounds=(0, 1),
        eq=lambda p: p.sum() - 1,
    )
    assert found.success
    for end in (found.lower, found.upper):
        fall = scipy.stats.binom.logpmf(counts, 100, [counts / 100, end])
        assert_allclose(fall[0] - fall[1], ONE_SIGMA**2 / 2, rtol=1e-4)


@pytest.mark.thorough
def test_a_lower_minimum_and_a_failed_fit_are_no_success():
    def wells(x, tilt):
        return ((x**2 - 1) ** 2 + tilt * x) / 4

    assert jc.intervals(jc.minimize, wells, -1.0, 0.5).success
    beaten = jc.intervals(jc.minimize, wells, 1.0, 0.5)
    assert not beaten.success and np.isnan(beaten.lower) and "only a local one" in str(beaten)
    failed = jc.intervals(jc.minimize, wells, np.nan, 0.5)
    assert not failed.success and np.isnan([failed.lower, failed.upper]).all()


@pytest.mark.thorough
@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
def test_intervals_hold_the_truth_as_often_as_they_say(noise):
    truth, generator = np.array([30, 0.8]), np.random.default_rng(0)
    mean = np.tile(rise(T, *truth), (2_000, 1))
    data = generator.poisson(mean) if noise == "poisson" else generator.normal(mean, 2)
    found = jax.vmap(lambda y: jc.intervals(jc.curve_fit, rise, T, y, [20, 1], noise=noise))(data)
    assert np.mean(found.success) > 0.99
    holds = (found.lower <= truth[None]) & (truth[None] <= found.upper)
    assert_allclose(np.mean(holds, axis=0), 0.6827, atol=0.03)  # Three standard errors.


@pytest.mark.parametrize("parameter", ["rate", thorough(-1)])
def test_the_plot_of_a_profile_crosses_the_level_at_the_ends(parameter):
    y = np.asarray(noisy(0.8, 0.1))
    drawing = {"parameter": parameter, "level": 0.6827, "ax": plt.gca()}
    ax = jc.plot.profile(jc.curve_fit, rise, T, y, [2, 1], bounds=([0, 0], np.inf), **drawing)
    assert ax is drawing["ax"]
    plt.close("all")
    level = scipy.stats.f.ppf(0.6827, 1, 8)
    assert ax.get_xlabel() == "rate"
    assert_allclose(np.interp(reference(y, 0.6827), *ax.lines[0].get_data()), level, rtol=2e-3)


def test_mistakes():
    with pytest.raises(TypeError, match="entry_point"):
        jc.intervals(jc.root, jnp.sin, 1.0)
    with pytest.raises(ValueError, match="`level` must be above 0 and below 1"):
        jc.intervals(jc.minimize, jnp.cos, 1.0, level=95)


@pytest.mark.thorough
def test_an_unknown_on_a_tiny_bound_has_the_interval_that_it_has_on_zero():
    """From zero, ½(x − mean)² has risen by ½ at mean + √(mean² + 1)."""
    for unit, bound, mean in [(1, 1e-12, -0.3), (1, 1e-30, 0), (1e9, 1e-6, -2), (1e-9, 0, -0.3)]:
        found = jc.intervals(
            jc.minimize,
            lambda x, unit, mean: (x / unit - mean) ** 2 / 2,
            1.0 * unit,
            (1.0 * unit, 1.0 * mean),
            bounds=(bound, None),
        )
        assert found.success and found.lower == bound
        assert_allclose(found.upper / unit, mean + np.hypot(mean, 1), rtol=1e-3)


@pytest.mark.thorough
def test_the_second_derivative_of_an_end():
    def upper(n):
        return jc.intervals(jc.minimize, lambda m: m - n * jnp.log(m), 1.0).upper

    def by_bisection(n):
        return scipy.optimize.brentq(
            lambda m: m - n - n * np.log(m / n) - ONE_SIGMA**2 / 2, n, 9 * n, xtol=1e-14
        )

    expected = (by_bisection(3.01) - 2 * by_bisection(3) + by_bisection(2.99)) / 0.01**2
    assert_allclose(jax.hessian(upper)(3.0), expected, rtol=1e-3)
