"""What the default does where Newton's method alone fails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_course as jc
from tests.harness import both_precisions, pick, status, thorough
from tests.roots.test_root import diffusion


def buffer(c):
    """Acetic acid and its sodium salt in water."""
    acid, salt, hydrogen, hydroxide = c
    balances = [acid + salt - 0.1, hydrogen + 0.02 - hydroxide - salt]
    return [*balances, hydrogen * salt - 1.8e-5 * acid, hydrogen * hydroxide - 1e-14]


@pytest.mark.thorough
@pytest.mark.parametrize("method", [None, "dogleg"])
@both_precisions(np.float32)
def test_unknowns_of_very_different_sizes_on_a_bound(method, dtype):
    for start in [(0.1, 0, 1e-7, 1e-7), (1, 1, 1, 1), (0, 0, 0, 0), (0.1, 0, 0, 0)]:
        result = jc.root(buffer, np.array(start, dtype), bounds=(0, None), method=method)
        assert result.success, (start, result)
        assert_allclose(result.x, (0.079928, 0.020072, 7.168e-5, 1.395e-10), rtol=2e-4)


SCALAR = {
    "dip": lambda x: x**3 - 3 * x + 3,
    "tail": lambda x: x * jnp.exp(-x),
    "flat": lambda x: jnp.maximum(x, 900) - 1000,
    "pole": lambda x: (x + 30) * (x * x + 1) / (x - 2),
    "only-pole": lambda x: (x * x + 1) / (x - 2),
    "jump": lambda x: jnp.where(x < 0.3, x - 1, x + 1),
    "above": lambda x: x**2 + 1,
    "bell": lambda x: jnp.exp(-x * x),
    "wave": lambda x: jnp.sin(x) + 1.2,
    "cancels": lambda x: jnp.hypot(x, 1) - x,
}


def scalar(name, x0, dtype, **options):
    index = np.array(list(SCALAR).index(name))
    return jc.root(lambda x, k: pick(SCALAR.values(), k, x), dtype(x0), (index,), **options)


@pytest.mark.thorough
@both_precisions(np.float64)
def test_one_unknown_is_bracketed_but_not_at_a_pole_or_a_jump(dtype):
    cases = [("dip", 1.2, -2.1038034), ("tail", 2, 0), ("flat", 1, 1000), ("pole", 3, -30)]
    for name, x0, expected in cases:
        result = scalar(name, x0, dtype)
        assert result.success, (name, result)
        assert_allclose(result.x, expected, rtol=1e-6, atol=1e-9)
    for name in ("only-pole", "jump", "above", "bell", "wave", "cancels"):
        for x0 in (0.01, 4.7):
            result = scalar(name, x0, dtype)
            assert status(result) == jc.Status.STALLED, (name, x0, result)


@pytest.mark.thorough
def test_a_named_method_runs_alone_and_a_search_keeps_within_bounds():
    assert not scalar("tail", 2, np.float64, method="newton").success
    result = scalar("dip", 1.2, np.float64, bounds=(-2, None))
    assert not result.success and result.x >= -2


SYSTEMS = {
    "trap": lambda u, v: (u - 13 + ((5 - v) * v - 2) * v, u - 29 + ((v + 1) * v - 14) * v),
    "singular": lambda u, v: (u + 10 * v, (u - v) ** 2),
    "apart": lambda u, v: (u**2 + v**2 - 1, u - 3),
    "parallel": lambda u, v: (u + v - 1, u + v - 2),
    "hyperbola": lambda u, v: (u * v - 1, u),
    "fades": lambda u, v: (jnp.exp(-u), v - 1),
    "wave": lambda u, v: (jnp.sin(u) + 1.2, u - v),
}


def system(x, index):
    return pick([lambda x, f=f: jnp.stack(f(*x)) for f in SYSTEMS.values()], index, x)


@pytest.mark.thorough
@both_precisions(np.float64)
def test_a_system_leaves_a_trap_and_finds_no_root_where_there_is_none(dtype):
    for index, name in enumerate(SYSTEMS):
        for start in [(0.5, -2), (30, 7)]:
            result = jc.root(system, np.array(start, dtype), (np.array(index),))
            expected = {"trap": (5, 4), "singular": (0, 0)}.get(name)
            assert result.success == (expected is not None), (name, start, result)
            assert expected is None or np.allclose(result.x, expected, atol=1e-4)


@pytest.mark.parametrize("size", [1, thorough(2), thorough(12)])
def test_a_batch_falls_back_and_is_differentiated(size):
    def solve(c):
        result = jc.root(lambda x: x**3 - 3 * x + c, jnp.full(size, 1.2), history=True)
        return result.x[0], result

    c = np.array([3, 1.5, np.nan, 18])
    slopes, batch = jax.jit(jax.vmap(jax.grad(solve, has_aux=True)))(c)
    good = ~np.isnan(c)
    assert_array_equal(batch.success, good)
    x = batch.x[good, 0]
    assert_allclose(x[np.array([0, 2])], (-2.1038034, -3))
    assert_allclose(slopes[good], -1 / (3 * x**2 - 3))
    assert_array_equal(batch.history.x[0, batch.nit[0]], batch.x[0])


@pytest.mark.thorough
def test_stepping_by_hand_falls_back_too():
    stepper = jc.start(jc.root, SCALAR["tail"], 2.0)
    while not stepper.done:
        stepper = stepper.step()
    assert stepper.result.success and abs(stepper.result.x) < 1e-12


@pytest.mark.thorough
def test_the_dogleg_needs_no_matrix():
    truth = jnp.sin(jnp.arange(5_000) / 7)
    result = jc.root(diffusion, jnp.zeros(5_000), (diffusion(truth, 0),), method="dogleg")
    assert result.success
    assert_allclose(result.x, truth, atol=1e-13)


@pytest.mark.thorough
def test_a_root_at_a_distant_corner_of_the_bounds():
    result = jc.root(lambda x: x - 100, np.ones(8), bounds=(0, 100))
    assert result.success and np.all(result.x == 100)


@pytest.mark.thorough
def test_a_huge_slope_in_an_unknown_at_zero_excuses_no_residual():
    result = jc.root(lambda p: [p[0] * jnp.exp(p[1]) - 1, p[0]], [1.0, 10.0])
    assert not result.success
