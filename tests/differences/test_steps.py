"""Differences suit the scale of each unknown and the noise of the function."""

import zlib

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import rosen

import jaxopt_course as jc
from jaxopt_course.differences.basis import InBasis
from jaxopt_course.differences.site import Site
from tests.harness import status


def noise(x, size=None):
    """It is the same whenever x is."""
    return np.random.default_rng(zlib.crc32(x.tobytes())).normal(size=size)


def site_at(function, x, lower=-np.inf, upper=np.inf):
    x, lower, upper = np.broadcast_arrays(np.array(x, float, ndmin=1), lower, upper)

    def values(x):
        assert np.all((lower <= x) & (x <= upper))
        return np.atleast_1d(function(x))

    return Site(values, x, lower, upper, np.ones(values(x).size, bool))


@pytest.mark.parametrize("is_rough", [False, True])
@pytest.mark.parametrize(
    ("function", "x", "bounds", "slope", "rtol"),
    [
        (np.exp, 1, (), np.e, 1e-7),
        (np.exp, 1e-17, (), 1, 1e-7),
        (lambda x: np.tanh(x / 1e-9), 0, (), 1e9, 1e-7),
        (lambda x: 1 + x / 1e9, 0, (), 1e-9, 1e-5),
        (lambda x: np.exp(-((x - 1.7e9) ** 2)), 1.7e9 + 1, (), -2 / np.e, 1e-6),
        (lambda x: 100 - np.log(x), 1e-12, (), -1e12, 1e-6),
        (lambda x: np.exp(x) + 1e-8 * noise(x), 1, (), np.e, 1e-3),
        (lambda x: np.exp(x.astype("f")).astype(float), 1, (), np.e, 1e-3),
        (lambda x: np.exp(x).round(6), 1, (), np.e, 1e-3),
        (lambda x: np.exp(x.astype("f")) + x**2, 1, (), np.e + 2, 1e-3),
        (lambda x: np.exp(x).round(6) - x, 0.7, (), np.exp(0.7) - 1, 1e-3),
        (np.exp, 1, (1, 2), np.e, 1e-7),
        (np.exp, 1, (1 - 1e-6, 1), np.e, 1e-7),
        (lambda x: np.where(x > 1, np.nan, np.exp(x)), 1, (), np.e, 1e-7),
        (lambda x: np.exp(x) + (x > 1 + 1e-8), 1, (), np.e, 1e-5),
    ],
)
def test_a_slope(function, x, bounds, slope, rtol, is_rough):
    with np.errstate(all="ignore"):
        found = InBasis().jacobian(site_at(function, x, *bounds), is_rough)
    assert_allclose(found, [[slope]], rtol=rtol)


def test_the_low_curvature_of_a_narrow_valley_is_resolved():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    curvatures, every = np.array([1e-8, 1e-3, 1]), np.arange(3)
    site = site_at(lambda x: 1 + curvatures @ (np.cosh(turn @ (x - 1)) - 1), np.ones(3))
    with np.errstate(all="ignore"):
        hessian = InBasis().hessians(site, every, every)[0]
    assert_allclose(np.linalg.eigvalsh(hessian), curvatures, rtol=1e-2)


def test_a_kink_has_no_curvature():
    site, every = site_at(lambda x: 1 + abs(x[0] - 1) + x[1] ** 2, [1, 1]), np.arange(2)
    with np.errstate(all="ignore"):
        assert_allclose(InBasis().hessians(site, every, every)[0], [[0, 0], [0, 2]], atol=1e-5)


class Switch:
    """One black box for all the cases, which so share a compiled solve."""

    def __call__(self, x):
        assert np.isfinite(x).all()
        return self.function(x)

    def solve(self, function, start, entry_point=jc.minimize, **options):
        self.function = function
        return entry_point(jc.black_box(self), np.asarray(start) * 1.0, **options)


SWITCH, UNITS, VALLEY = Switch(), np.array([1e-9, 1e6]), [-1.2, 1]
pytestmark = pytest.mark.xdist_group("steps")


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("cost", "start", "answer", "atol"),
    [
        (lambda x: rosen(x / UNITS), VALLEY * UNITS, UNITS, 1e-6 * UNITS),
        (lambda x: rosen(x / UNITS), [0, 0], UNITS, 1e-6 * UNITS),
        (lambda x: 1 + np.sum((x / UNITS - 1) ** 2), [1, 1], UNITS, 1e-6 * UNITS),
        (lambda x: rosen(x - [1e6, 5e3]), [1e6 - 1.2, 5001], [1e6 + 1, 5001], 1e-4),
        (lambda x: 1e-30 * (1 + rosen(x)), VALLEY, 1, 1e-6),
        (lambda x: 2 - np.cos(x).sum(), [1, 0.5], 0, 1e-7),
        (lambda x: 2 - np.cos(x).sum(), [0, 0], 0, 1e-7),
        (lambda x: np.sum((x - 1) ** 4), [0, 3], 1, 1e-5),
        (lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1, 0], [0, 1], 1e-7),
        (lambda x: 100 + np.sum(1e6 * x - 1e-3 * np.log(x)), [1, 2], 1e-9, 1e-13),
        (lambda x: np.sum(x * np.log(x + 1e-300)), [1e-30, 2], 1 / np.e, 1e-7),
        (lambda x: rosen(x) + 1e-9 * noise(x), VALLEY, 1, 3e-4),
        (lambda x: rosen(x) + 1e-6 * noise(x), VALLEY, 1, 1e-2),
        (lambda x: np.float32(1 + rosen(x)), VALLEY, 1, 3e-3),
    ],
)
def test_a_cost_is_solved_as_far_as_its_noise_allows(cost, start, answer, atol):
    result = SWITCH.solve(cost, start)
    assert result.success and np.all(np.abs(np.abs(result.x) - answer) <= atol)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("cost", "lowest"),
    [
        (lambda x: abs(x[0] - x[1]) + (x.sum() - 7) ** 2 / 100, 0),
        (lambda x: 10 * abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2, 0),
        (lambda x: max(x @ x, np.sum((x - [2, 1]) ** 2)), 1.25),
        (lambda x: 1e10 if x.sum() > 1 else np.sum((x - [2, 1]) ** 2), 2),
        (lambda x: np.nan if x.sum() > 1 else np.sum((x - [2, 1]) ** 2), 2),
        (lambda x: x[0] + x[1] ** 2, -np.inf),
        (lambda x: 1 + rosen(x) + 1e-3 * noise(x), 1.05),  # A verdict excuses tens of such errors.
    ],
)
def test_there_is_no_false_success_at_a_kink_or_a_wall(cost, lowest):
    for start in [VALLEY, *np.random.default_rng(0).uniform(-2, 0.5, (3, 2))]:
        result = SWITCH.solve(cost, start)
        assert result.fun < lowest + 1e-6 or not result.success


@pytest.mark.thorough
def test_a_start_that_is_not_finite_makes_no_call():
    assert status(SWITCH.solve(rosen, [np.nan, 1])) == jc.Status.NOT_FINITE


@pytest.mark.thorough
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 3e-2), (np.float64, 1e-4)])
def test_errors_are_right_in_a_narrow_valley_and_infinite_in_a_flat_one(dtype, rtol):
    design = np.stack([np.ones(31), np.arange(1990.0, 2021)], axis=1)
    line = SWITCH.solve(
        lambda x: np.sum((design @ x - np.arange(31) / 3) ** 2) / 2, np.zeros(2, dtype), errors=True
    )
    assert_allclose(line.covariance, np.linalg.inv(design.T @ design), rtol=rtol)
    flat = SWITCH.solve(lambda x: 1 + (x[0] * x[1] - 2) ** 2, [1, 1], errors=True)
    assert flat.success and np.isinf(flat.stderr).all()


@pytest.mark.thorough
@pytest.mark.parametrize("size", [0, 1e-10, 1e-7, 1e-4])
def test_a_noisy_fit_keeps_its_errors(size):
    t = np.linspace(0, 10, 31)
    data = 3 * np.exp(-0.7 * t) + 0.01 * np.random.default_rng(0).normal(size=31)

    def residuals(p):
        return p[0] * np.exp(-p[1] * t) + size * noise(p, 31) - data

    fit = SWITCH.solve(residuals, [1, 1], jc.least_squares, errors=True)
    assert fit.success
    assert_allclose(fit.stderr, [0.006574, 0.00243074], rtol=1e-5 + 10 * size ** (2 / 3))


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(6))
def test_a_bounded_cost_in_mixed_units(seed):
    generator = np.random.default_rng(seed)
    root, centre = generator.normal(size=(5, 5)), generator.normal(0, 1.5, 5)
    units = 10.0 ** generator.integers(-seed, seed + 1, 5)

    def cost(x):
        assert np.all(np.abs(x) <= units)
        return np.sum((root @ (x / units - centre)) ** 2)

    expected = jc.quadprog(root.T @ root, -root.T @ root @ centre, bounds=(-1, 1)).x
    result = SWITCH.solve(cost, units / 3, bounds=jc.Bounds(-units, units))
    assert result.success and result.nfev < 2000
    assert_allclose(result.x / units, expected, atol=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("rounded", [np.float32, lambda values: np.round(values, 6)])
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_one_term_may_be_rounded_and_another_not(rounded, seed, dtype):
    t = np.linspace(0, 5, 30).astype(dtype)
    data = 3 * np.exp(-0.7 * t) + 0.7 * t + 0.05 * np.random.default_rng(seed).normal(size=30)

    def fit_with(term):
        def residuals(p):
            return p[0] * term(np.exp(-p[1] * t)) + p[1] * t - data

        return SWITCH.solve(residuals, np.ones(2, dtype), jc.least_squares, errors=True)

    rough, smooth = fit_with(rounded), fit_with(np.float64)
    assert rough.success and np.all(np.abs(rough.x - smooth.x) < smooth.stderr / 50)
    assert_allclose(rough.stderr, smooth.stderr, rtol=1e-2)

    cost = SWITCH.solve(lambda x: np.sum(rounded(x**2 / 2) + (x - 2) ** 2), [0.1 * seed, 1])
    assert cost.success and cost.nfev < 1000
    assert_allclose(cost.x, 4 / 3, atol=3e-3)


def test_axes_that_no_longer_suit_are_found_afresh():
    """They were turned where the cost is far narrower."""
    basis, every = InBasis(), np.arange(2)

    def cost(x):
        width = 1e-12 if x[0] < 0.5 else 1
        return 1 + np.cosh((x[0] + x[1] - 2 * round(x[0])) / width) + 1e-9 * (x[0] - x[1]) ** 2

    with np.errstate(all="ignore"):
        basis.hessians(site_at(cost, [0, 0]), every, every)
        hessian = basis.hessians(site_at(cost, [1, 1]), every, every)[0]
    assert_allclose(hessian, np.ones((2, 2)), rtol=1e-4)


def test_a_far_trial_leaves_no_noise_behind():
    """Along turned axes, only the values show that the point is another."""
    basis, every = InBasis(), np.arange(2)

    def cost(x):
        return 1 + (x[0] + x[1]) ** 2 + 1e-6 * (x[0] - x[1] - 1) ** 2 + 1e22 * (x[0] > 99)

    with np.errstate(all="ignore"):
        basis.hessians(site_at(cost, [0, 0]), every, every)
        basis.jacobian(site_at(cost, [1e6, 0]), False)
        hessian = basis.hessians(site_at(cost, [1, -1]), every, every)[0]
    assert_allclose(np.linalg.eigvalsh(hessian), [4e-6, 4], rtol=1e-3)
    assert all(step.noise < 1e-12 for step in basis.differencer.steps.values())


@pytest.mark.thorough
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [3, 5])
def test_there_is_no_false_success_on_a_ridge_or_at_a_slanting_wall(dtype, size):
    """In float32 a point is a rounding away from its kink, and has a smooth first difference."""
    generator = np.random.default_rng(0)
    for _ in range(6):
        turn = np.linalg.qr(generator.normal(size=(size, size)))[0]
        weights, start = 10 ** generator.uniform(-1, 1, size), generator.uniform(-3, 0, size)

        def sizes(x, turn=turn, weights=weights):
            return weights * np.abs(turn @ (x - 1))

        def walled(x, normal=weights / np.linalg.norm(weights)):  # noqa: B008
            return 1e10 if normal @ (x - 9) > -5 else 975 + np.sum((x - 9) ** 2)

        for cost in [lambda x: 1000 + sizes(x).sum(), lambda x: 1000 + sizes(x).max(), walled]:
            result = SWITCH.solve(cost, start.astype(dtype))
            assert result.fun < 1000.01 or not result.success
