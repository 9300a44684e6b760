"""A steep start, or one steep unknown, must not make an error look small."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_course as jc
from tests.harness import both_precisions

pytestmark = pytest.mark.thorough

TIMES = np.linspace(0, 30, 40)
DATA = 3 * np.exp(-0.3 * TIMES) + 0.1


def decay(t, size, rate, offset):
    return size * jnp.exp(-rate * t) + offset


def misfit(p, unit):
    t, y = TIMES.astype(p.dtype), DATA.astype(p.dtype)
    return unit * jnp.sum((decay(t, *p) - y) ** 2) / 2


def tied(p, *_):
    return p[0] - 5 * p[2]


BOX = {"bounds": (-5, 5), "method": "interior-point"}
# The costs at the local minima, from a scan of the rate with the rest solved exactly.
FREE, ON_A_BOUND, TIED = 0, 5.011956, 1.680190
POSES = {
    "eq": ({"eq": tied}, [TIED]),
    "bounds": (BOX, [FREE, ON_A_BOUND]),
    "sparse": (BOX | {"sparsity": "auto"}, [FREE, ON_A_BOUND]),
    "projection": ({"projection": lambda p: jnp.clip(p, -5, 5)}, [FREE, ON_A_BOUND]),
    "penalty": ({"penalty": jc.L1(1e-30), "bounds": (-5, 5)}, [FREE, ON_A_BOUND]),
}


@both_precisions(np.float64)
@pytest.mark.parametrize("pose", POSES)
def test_a_success_is_at_a_minimum(pose, dtype):
    given, minima = POSES[pose]
    lowest_rate = -3 if dtype == np.float64 else -0.6
    starts = np.random.default_rng(0).uniform([0.5, lowest_rate, 0], [4, 0, 2], (30, 3))
    solve = jax.jit(lambda x0, unit: jc.minimize(misfit, x0, (unit,), **given))
    for unit in dtype([1, 1e-12]):
        results = [solve(x0, unit) for x0 in starts.astype(dtype)]
        costs = np.array([result.fun / unit for result in results if result.success])
        assert len(costs) >= len(starts) / 2
        misses = np.abs(costs[:, None] - np.array(minima)).min(axis=1)
        assert misses.max() < (1e-5 if dtype == np.float64 else 5e-3)


def test_no_step_buys_feasibility_with_a_huge_rise_of_the_cost():
    fit = jc.curve_fit(decay, TIMES, DATA, [1, 1, 1], eq=tied)
    assert fit.success and fit.nit < 20
    assert_allclose(fit.fun, TIED, rtol=1e-6)


@both_precisions(np.float64)
def test_a_steep_kink_at_zero_hides_no_slope_of_another_unknown(dtype):
    def cost(x, weight):
        return weight * abs(x[0]) + (x[1] - 2) ** 2

    starts = np.random.default_rng(0).uniform(-4, 4, (30, 2)).astype(dtype)
    solve = jax.jit(lambda x0, weight: jc.minimize(cost, x0, (weight,)))
    for weight in dtype([1, 1e6, 1e12, 1e18]):
        results = [solve(x0, weight) for x0 in starts]
        answers = [result.x[1] for result in results if result.success]
        assert len(answers) >= len(starts) / 2
        assert_allclose(answers, 2, atol=1e-8 if dtype == np.float64 else 1e-3)


def valley(x):
    return (x[1] - 2) ** 2 + 10 * (x[2] - x[1] ** 2) ** 2


HELD = {
    "eq": {"eq": lambda x, _: x[0]},
    "ineq": {"ineq": lambda x, _: x[0]},
    "sparse": {"ineq": lambda x, _: x[0], "sparsity": "auto"},
    "projection": {"projection": lambda x: jnp.maximum(x, 0)},
}


@both_precisions(np.float64)
@pytest.mark.parametrize("pose", HELD)
def test_the_large_weight_of_a_slack_at_zero_hides_nothing(pose, dtype):
    def cost(x, weight):
        return weight * x[0] + valley(x)

    starts = np.random.default_rng(0).uniform(0.5, 4, (15, 3)).astype(dtype)
    solve = jax.jit(lambda x0, weight: jc.minimize(cost, x0, (weight,), **HELD[pose]))
    for weight in dtype([1e3, 1e6, 1e9, 1e12]):
        results = [solve(x0, weight) for x0 in starts]
        costs = [valley(result.x) for result in results if result.success]
        assert_allclose(costs, 0, atol=np.finfo(dtype).eps ** 0.5)
        if weight * np.finfo(dtype).eps < 1:
            assert len(costs) == len(starts)


PROXIMAL = {
    "penalty": {"penalty": jc.L1(1e-20)},
    "projection": {"projection": lambda p: jnp.maximum(p, -1e30)},
}


@both_precisions(np.float64)
@pytest.mark.parametrize("pose", PROXIMAL)
def test_a_valley_that_runs_to_infinity_has_no_solution(pose, dtype):
    """Its limit is the straight line that fits best.

    In float32 the Hessian there is singular to rounding, so the probes can miss the valley.
    """
    solve = jax.jit(lambda x0: jc.minimize(misfit, x0, (1,), **PROXIMAL[pose]))
    furthest, count, missed = (150, 40, 4) if dtype == np.float32 else (3000, 10, 0)
    sizes = -np.geomspace(30, furthest, count)
    results = [solve(dtype([size, 0.056 / size, 1.3 - size])) for size in sizes]
    assert sum(bool(result.success & (result.fun > 1e-5)) for result in results) <= missed
