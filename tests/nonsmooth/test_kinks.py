"""Costs with kinks at the default method, against linear programs and published minima."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxopt_course as jc
from tests.harness import both_precisions, pick, thorough

pytestmark = pytest.mark.xdist_group("kinks")

# Each loss is a·max(r, 0) + b·max(−r, 0): absolute, a quantile's and the hinge.
SLOPES = (1.0, 1.0), (0.1, 0.9), (1.0, 0.0)


def data(n, seed):
    generator = np.random.default_rng(seed)
    features = generator.normal(size=(4 * n + 30, n))
    return features, features @ generator.normal(size=n) + generator.standard_t(2, len(features))


def pinball(w, features, y, above, below):
    misfit = features @ w - y
    return jnp.sum(above * jax.nn.relu(misfit) + below * jnp.maximum(-misfit, 0))


def least_pinball(features, y, above, below, bounds):
    (m, n), slacks = features.shape, np.eye(len(y))
    costs = np.concatenate([np.zeros(n), np.full(m, above), np.full(m, below)])
    sides = [bounds or (None, None)] * n + [(0, None)] * 2 * m
    rows = np.hstack([features, -slacks, slacks])
    return scipy.optimize.linprog(costs, A_eq=rows, b_eq=y, bounds=sides).fun


@pytest.mark.parametrize(
    ("n", "bounds", "dtype"),
    [(5, None, np.float32), thorough(5, (0, 1), np.float64), thorough(50, None, np.float64)],
)
def test_absolute_quantile_and_hinge_losses(n, bounds, dtype):
    for seed, slopes in enumerate(SLOPES):
        args = *data(n, seed), *slopes
        start, given = np.zeros(n, dtype), tuple(map(dtype, args))
        result = jc.minimize(pinball, start, given, bounds=bounds)
        assert result.success, result.message
        best = least_pinball(*args, bounds)
        assert_allclose(result.fun, best, rtol=1e-9 if dtype is np.float64 else 1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("dtype", "origin", "step"),
    [(np.float32, 0, 1e4), (np.float32, 0, 1e-5), (np.float64, 1.7e9, 86400)],
)
def test_a_robust_line_in_any_units_of_time(dtype, origin, step):
    days = np.arange(7.0)
    scatter = np.random.default_rng(0).standard_t(2, (40, 7))
    data = np.vstack([[1, 3, 5, 40, 9, 11, 13], 1 + 2 * days + scatter])
    t = dtype(origin + step * days)

    def fit(y):
        return jc.minimize(lambda p: jnp.sum(jnp.abs(p[0] + p[1] * t - y)), np.zeros(2, dtype))

    fits, features = jax.jit(jax.vmap(fit))(dtype(data)), np.vander(days, 2)
    assert fits.success.all()
    best = [least_pinball(features, y, 1, 1, None) for y in data]
    assert_allclose(fits.fun, best, rtol=1e-7 if dtype is np.float64 else 1e-3)


@pytest.mark.thorough
def test_a_minimax_fit_of_fifty_unknowns():
    features, y = data(50, 0)
    result = jc.minimize(lambda w: jnp.max(jnp.abs(features @ w - y)), np.zeros(50))
    rows = np.column_stack([np.vstack([features, -features]), -np.ones(2 * len(y))])
    best = scipy.optimize.linprog(np.eye(51)[-1], rows, [*y, *-y], bounds=(None, None))
    assert result.success and "kink" in result.message
    assert_allclose(result.x, best.x[:50], atol=1e-6)


TOWNS = np.array([[3, 3], [4, 3], [2, 3.1], [3, 4], [3, 2]])
PLANE = {
    "rosenbrock": (lambda x: 8 * jnp.abs(x[0] ** 2 - x[1]) + (1 - x[0]) ** 2, 0),
    "median": (lambda x: jnp.linalg.norm(x[None] - TOWNS, axis=1).sum(), 3 + 1.01**0.5),
    "cb3": (
        lambda x: jnp.max(
            jnp.array([x[0] ** 4 + x[1] ** 2, jnp.sum((2 - x) ** 2), 2 * jnp.exp(x[1] - x[0])])
        ),
        2,
    ),
    "saddle": (lambda x: jnp.abs(x[0]) + (x[1] ** 2 - 1) ** 2, 0),
    "ridge": (lambda x: jnp.abs(x[0]) + jnp.abs(jnp.abs(x[1]) - 1), 0),
    "huber": (lambda x: jnp.sum(jnp.where(abs(x - 5) < 1, (x - 5) ** 2, 2 * abs(x - 5) - 1)), 0),
}


def plane(x, index):
    return pick([cost for cost, _ in PLANE.values()], index, x)


@pytest.mark.thorough
@both_precisions(np.float64)
@pytest.mark.parametrize("name", PLANE)
def test_known_minima_from_many_starts(name, dtype):
    starts = [[-1.2, 1], [0, 0], [3, 3], [4, 3], *np.random.default_rng(0).normal(size=(30, 2))]
    for x0 in np.array(starts, dtype):
        result = jc.minimize(plane, x0, (np.array(list(PLANE).index(name)),))
        assert result.success or dtype is np.float32, (x0, result.message)
        gap = result.fun - PLANE[name][1]
        assert abs(gap) < (1e-9 if dtype is np.float64 else 1e-3) or not result.success


@pytest.mark.thorough
def test_a_solution_on_a_kink_has_no_derivative_and_one_beside_it_has():
    def shrunk(y):
        return jc.minimize(lambda x: (x - y) ** 2 / 2 + jnp.abs(x), 1.0).x

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(shrunk)))(np.array([0.5, 3]))
    assert_allclose([values, slopes], [[0, 2], [np.nan, 1]], atol=1e-10)


@pytest.mark.thorough
def test_a_kink_in_a_constraint_is_solved_or_named():
    variances = np.linspace(1, 8, 8) ** 2
    result = jc.minimize(
        lambda w: variances @ w**2,
        np.full(8, 1 / 8),
        bounds=(0, 0.3),
        eq=lambda w: jnp.sum(w) - 1,
        ineq=lambda w: 0.4 - jnp.sum(jnp.abs(w - 1 / 8)),
        max_steps=200,
    )
    assert not result.success
    assert all(words in result.message for words in ("`abs`", "violation", "p - q"))


@pytest.mark.thorough
@pytest.mark.parametrize(("dtype", "level"), [(np.float32, 100), (np.float64, 1e4)])
def test_a_slight_kink_far_from_zero_is_not_taken_for_noise(dtype, level):
    """The two values are fused if their data differ by under twice the weight."""

    def fused(y):
        def cost(p):
            return jnp.sum((p - y) ** 2) / 2 + 0.01 * jnp.abs(p[0] - p[1])

        return jc.minimize(cost, dtype([0, 1])).x[0]

    slopes = jax.jit(jax.vmap(jax.grad(fused)))(dtype(level + np.array([[0.005, 0], [0.04, 0]])))
    assert_allclose(slopes, [[np.nan, np.nan], [1, 0]], atol=1e-4)
