import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_course as jc
from benchmarks.bbob_functions import FUNCTIONS, instance
from jaxopt_course.nonconvex import draws
from jaxopt_course.nonconvex.cma_es import restart_jobs
from jaxopt_course.nonconvex.portfolio import Portfolio
from tests.harness import status, thorough, use_threads

pytestmark = pytest.mark.xdist_group("portfolio")
POPULATIONS = ["portfolio", "cma-es", "differential-evolution"]

RANDOM = np.random.default_rng(0)
CENTRE, ROTATION = RANDOM.uniform(-3, 3, 5), np.linalg.qr(RANDOM.normal(size=(5, 5)))[0]
BOX, ONES = np.tile([-5.0, 5.0], (5, 1)), np.ones(5)


def ripples(x, matrix, units, height, radius):
    """Rastrigin's function. It is NaN beyond a radius, and far lower outside the box."""
    offset = x / units - CENTRE.astype(x.dtype)
    z = matrix @ offset
    value = jnp.sum(z**2 + height * (1 - jnp.cos(2 * np.pi * z)))
    value = jnp.where(offset @ offset > radius**2, jnp.nan, value)
    return jnp.where(jnp.any(jnp.abs(x) > 5 * units), -1e9, value)


def solve(matrix=ROTATION, units=ONES, height=10.0, radius=np.inf, box=BOX, **options):
    args = tuple(map(jnp.asarray, (matrix, units, np.float64(height), np.float64(radius))))
    return jc.minimize_global(ripples, box * units[:, None], args, **options)


def assert_found(result, units=ONES):
    assert result.success, result
    assert_allclose(result.x / units, CENTRE, atol=1e-6)


@pytest.mark.thorough
def test_it_finds_the_lowest_of_a_hundred_thousand_slanted_basins():
    for key in range(3):
        assert_found(solve(key=key))


def test_unequal_sides_a_fixed_unknown_and_an_undefined_region():
    units = np.array([1e-6, 1, 1e6, 1e3, 1e-2])
    assert_found(solve(units=units), units)
    assert_found(solve(box=np.vstack([BOX[:4], [CENTRE[4]] * 2])))
    assert_found(solve(radius=3))


def test_it_stops_once_the_searches_agree():
    bowl, separable, slanted = solve(height=0), solve(np.eye(5)), solve()
    assert_found(bowl)
    assert_found(separable)
    assert bowl.nit == separable.nit == 3 < slanted.nit


def test_any_number_of_threads_gives_the_same_result(monkeypatch):
    def with_threads(count):
        use_threads(monkeypatch, count)
        result = solve(key=7)
        return [*result.x, result.nfev, result.nit]

    assert_array_equal(with_threads(1), with_threads(3))


def test_the_draws_are_uniform_normal_and_unrelated():
    seed = jnp.array([0, 0], jnp.uint32)
    streams = jax.jit(jax.vmap(lambda k: draws.uniform(seed, k, (4096,))))(np.arange(4))
    assert scipy.stats.kstest(streams.ravel(), "uniform").pvalue > 0.01
    neighbours = np.vstack([streams, np.roll(streams, 1, axis=1)])
    assert np.abs(np.corrcoef(neighbours) - np.eye(8)).max() < 4 / 4096**0.5
    normal = jax.jit(lambda: draws.normal(seed, 0, (4096,)))()
    assert scipy.stats.kstest(normal, "norm").pvalue > 0.01


def test_the_wide_populations_grow():
    sizes = [j.setting.population for k in (0, 1) for j in restart_jobs(10, k)[1:3]]
    assert sizes == [64, 128, 256, 256]


def test_settings_are_checked():
    with pytest.raises(ValueError, match="`rounds` must be at least 1"):
        Portfolio(rounds=0)
    with pytest.raises(TypeError, match="`confirmations` must be a Python integer"):
        Portfolio(confirmations=2.5)


@pytest.mark.thorough
def test_more_confirmations_and_rounds_search_for_longer():
    result = solve(height=0, method=Portfolio(rounds=10, confirmations=100))
    assert_found(result)
    assert result.nit == 10


@pytest.mark.thorough
def test_a_direct_call_follows_the_same_search_as_jit_and_a_callback():
    direct = solve(key=1, history=True)
    jitted = jax.jit(lambda key: solve(key=key, history=True))(jax.random.key(1))
    assert direct.nit == jitted.nit > 3
    assert_allclose(direct.history.fun, jitted.history.fun, atol=1e-9)
    assert_allclose(direct.x, jitted.x, atol=1e-9)
    seen = []
    solve(key=1, callback=lambda step: seen.append(float(step.fun)))
    assert_allclose(seen[-1], direct.fun, atol=1e-9)


@pytest.mark.thorough
@pytest.mark.parametrize("method", POPULATIONS)
def test_float32_in_this_thread_alone(method):
    with jax.enable_x64(False):
        result = solve(ROTATION if method == "cma-es" else np.eye(5), method=method)
    assert result.success and result.x.dtype == np.float32
    assert_allclose(result.x, CENTRE, atol=1e-4)


@pytest.mark.parametrize("method", list(map(thorough, POPULATIONS)))
def test_the_lowest_step_is_a_success_and_a_constant_is_not(method):
    def stairs(x, width):
        return jnp.sum(jnp.floor(jnp.abs(x - CENTRE) / width))

    for width in (0.01, 3.0):
        result = jc.minimize_global(stairs, BOX, np.float64(width), method=method)
        assert result.success and result.fun == 0
    constant = jc.minimize_global(stairs, BOX, np.float64(100), method=method)
    assert status(constant) == jc.Status.STALLED


@pytest.mark.parametrize("n", [thorough(3), thorough(100)])
def test_a_cost_outside_jax_is_called_inside_the_box_and_never_twice_at_once(n):
    centre, lock, faults = np.linspace(-1, 2.5, n), threading.Lock(), []

    def on_host(x):
        is_alone = lock.acquire(blocking=False)
        faults.append(not is_alone or np.abs(x).max() > 2)
        value = np.sum((np.asarray(x) - centre) ** 2, axis=-1)
        if is_alone:
            lock.release()
        return value

    def cost(x):
        shape = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(on_host, shape, x, vmap_method="expand_dims")

    result = jc.minimize_global(cost, [(-2, 2)] * n)
    assert result.success and not any(faults)
    assert_allclose(result.x, np.minimum(centre, 2), atol=1e-6)


@pytest.mark.thorough
def test_compass_search_claims_nothing_at_a_kink():
    def cost(x):
        def on_host(x):
            return np.abs(np.diff(x)).sum(axis=-1) + np.abs(np.sum(x, axis=-1) - 7) / 1e3

        shape = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(on_host, shape, x, vmap_method="expand_dims")

    result = jc.minimize_global(cost, [(-2, 2)] * 70, method=Portfolio(rounds=1))
    assert result.fun > 1e-6 and status(result) == jc.Status.STALLED


@pytest.mark.thorough
def test_a_diagonal_covariance_learns_the_scales():
    def ellipsoid(x):
        return jnp.sum(np.logspace(0, 4, 100) * (x - 1) ** 2)

    result = jc.minimize_global(ellipsoid, [(-5, 5)] * 100, method="cma-es", max_steps=1)
    assert result.fun < 1e-8


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["f4", "f15", "f18", "f20", "f22"])
def test_bbob_functions_in_ten_unknowns(name):
    problem = instance(name, 10, 99)
    result = jc.minimize_global(FUNCTIONS[name], [(-5, 5)] * 10, (problem,))
    assert result.fun < 1e-4
    assert_allclose(result.x, problem.optimum, atol=0.05)
