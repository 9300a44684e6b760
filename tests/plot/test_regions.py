"""The outline that `plot.contour` draws, read back from its axes."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from iminuit import Minuit
from numpy.testing import assert_allclose

import jaxopt_course as jc

pytestmark = pytest.mark.xdist_group("regions")

T = np.linspace(0, 4, 15)
Y = 3 * np.exp(-0.8 * T) + 0.5 + 0.2 * np.random.default_rng(0).normal(size=15)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def decay(x, size, rate, level):
    return size * jnp.exp(-rate * x) + level


def line(x, a, b):
    return a + b * x


def drawn(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def gaps(points, outline):
    """From each point to the nearest segment of the outline, as shares of that one's size."""
    points, outline = (v / np.ptp(outline, axis=0) for v in (points, outline))
    offsets, sides = points[:, None] - outline[None, :-1], np.diff(outline, axis=0)[None]
    shares = np.sum(offsets * sides, -1) / np.maximum(np.sum(sides**2, -1), 1e-300)
    return np.linalg.norm(offsets - shares.clip(0, 1)[..., None] * sides, axis=-1).min(axis=1)


def least_cost(minuit, pair, point):
    """The parameter that is left is a size or a rate."""
    (other,) = {0, 1, 2} - set(pair)

    def cost(value):
        return minuit.fcn(np.r_[point, value][np.argsort([*pair, other])])

    return scipy.optimize.minimize_scalar(cost, bounds=(0.01, 20)).fun


def test_a_linear_fit_has_the_ellipse_of_the_f_test():
    ax = plt.subplots()[1]
    assert (
        jc.plot.contour(
            jc.curve_fit, line, T, Y, [0, 0], sigma=2, parameters=("b", 0), levels=0.9, ax=ax
        )
        is ax
    )
    centre, covariance = np.polyfit(T, Y, 1, cov=True)
    for points in (drawn(ax)["90%"], drawn(ax)["from the covariance"]):
        squares = np.sum((points - centre) @ np.linalg.inv(covariance) * (points - centre), axis=1)
        assert_allclose(squares, 2 * scipy.stats.f.ppf(0.9, 2, 13), rtol=1e-3)
    assert gaps(drawn(ax)["from the covariance"], drawn(ax)["90%"]).max() < 2e-3
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("b", "a") and "not converged" not in drawn(ax)


@pytest.mark.thorough
@pytest.mark.parametrize("lowest", [-np.inf, 0.4])
@pytest.mark.parametrize("pair", [(1, 2), (2, 0)])
def test_it_agrees_with_minuit(pair, lowest):
    bounds = [-np.inf, -np.inf, lowest], np.inf
    options = {"sigma": 0.2, "absolute_sigma": True, "bounds": bounds, "parameters": pair}
    lines = drawn(jc.plot.contour(jc.curve_fit, decay, T, Y, [1, 1, 1], **options))
    theirs = Minuit(lambda p: np.sum((p[0] * np.exp(-p[1] * T) + p[2] - Y) ** 2) / 0.04, [3, 1, 1])
    theirs.limits[2] = lowest, None
    theirs.migrad()
    for label, level in (("68.27%", 0.6827), ("95%", 0.95)):
        with np.errstate(over="ignore"):
            points = np.array(theirs.mncontour(*pair, cl=level, size=40))
        # Beside a bound, a point or two of Minuit's are off its own contour.
        rises = [least_cost(theirs, pair, point) - theirs.fval for point in points]
        points = points[np.isclose(rises, scipy.stats.chi2.ppf(level, 2), rtol=0.03)]
        assert len(points) >= 30 and gaps(points, lines[label]).max() < 0.01


@pytest.mark.thorough
def test_a_side_that_never_closes_is_left_open():
    def cost(x):
        return jnp.where(x[0] < 0, x[0] ** 2, jnp.tanh(x[0]) ** 2) + x[1] ** 2

    lines = drawn(jc.plot.contour(jc.minimize, cost, [0.3, 0.3], levels=[0.3, 0.9]))
    assert np.isfinite(lines["30%"]).all() and np.isnan(lines["90%"]).any()
    assert_allclose(np.nanmin(lines["90%"][:, 0]), -np.sqrt(np.log(10)), rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"parameters": "ab"}, "two names"),
        ({"parameters": (0, "a")}, "a twice"),
        ({"parameters": (0, "c")}, "must be one of"),
        ({"levels": [68, 95]}, "levels"),
    ],
)
def test_a_mistake_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        jc.plot.contour(jc.curve_fit, line, T, Y, [0, 0], **options)


@pytest.mark.thorough
def test_a_region_ends_before_a_pole():
    """The profile in km is low again far below zero, where the curve is nearly straight too."""
    x = np.arange(1.0, 7)
    y = 10 * x / (30 + x) + 0.1 * np.array([1, -1, 0.5, -0.5, 1, -0.8])
    call = jc.curve_fit, lambda x, top, km: top * x / (km + x), x, y, [10.0, 30.0]
    options = {"sigma": 0.15, "absolute_sigma": True}

    def rise(km):
        shape = x / (km + x)
        return np.sum((shape * (shape @ y) / (shape @ shape) - y) ** 2) / 0.15**2

    found = jc.intervals(*call, level=0.95, **options)
    assert found.lower[1] > 0
    assert_allclose(rise(float(found.lower[1])) - 2 * found.result.fun, 3.8415, rtol=1e-3)
    outline = drawn(jc.plot.contour(*call, parameters=(1, 0), levels=0.95, **options))["95%"]
    assert np.nanmin(outline[:, 0]) > 0
