import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_course as jc
from benchmarks.fixed_points import MAPS
from tests.harness import FIXED, both_precisions, each, pick, status, thorough

WITH_ONE = {
    "cosine": (jnp.cos, 0.7390851332151607),
    "zero": (lambda x: x / 2, 0),
    "huge": (lambda x: x / 2 + 1e25, 2e25),
    "projection": (lambda x: jnp.clip(x, 50, 60), 50),
    "counting": (lambda x: jnp.minimum(x + 1, 700), 700),
}
REPELLING = {"line": (lambda x: 2 * x + 1, -1), "mirror": (lambda x: 3 - x, 1.5)}
WITH_NONE = {
    "shift": lambda x: x + 0.1,
    "fades": lambda x: x + jnp.exp(-x),
    "hyperbola": lambda x: jnp.hypot(x, 1),
    "square": lambda x: x * x + 1,
    "jump": lambda x: jnp.where(x < 0.3, 1.0, -1.0),
    "nearly": lambda x: x + (x - 1) ** 2 + 1e-4,
    "undefined": jnp.log,
}
SCALAR = {name: f for name, (f, _) in (WITH_ONE | REPELLING).items()} | WITH_NONE


@each(FIXED, usually=("fixed-anderson",))
@both_precisions(np.float32)
def test_success_means_a_fixed_point(solver, dtype):
    def solve(name, x0):
        index = np.array(list(SCALAR).index(name))
        return jc.fixed_point(
            lambda x, k: pick(SCALAR.values(), k, x), dtype(x0), (index,), method=solver.method
        )

    solvable = WITH_ONE | (REPELLING if solver.method == "anderson" else {})
    for name in SCALAR:
        for x0 in (0.5, 4.7):
            result = solve(name, x0)
            assert result.success == (name in solvable), (name, x0, result)
            assert result.x.dtype == dtype and np.isfinite(result.x)
            if name in solvable:
                assert_allclose(result.x, solvable[name][1], rtol=1e-6, atol=1e-12)
    assert status(solve("undefined", -1)) == jc.Status.NOT_FINITE


@both_precisions(np.float64)
def test_anderson_takes_a_tenth_of_the_evaluations(dtype):
    rates = np.linspace(0, 0.999, 300, dtype=dtype)
    result = jc.fixed_point(lambda x: rates * x + 1, np.zeros(300, dtype), tol=1e-3)
    plain = np.log(1e-3) / np.log(0.999)
    assert result.success and result.nfev < plain / 10
    assert_allclose(result.x, 1 / (1 - rates), rtol=2e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("name", MAPS)
def test_it_ends_where_the_plain_iteration_does(name):
    fun, x0 = MAPS[name](np.random.default_rng(0))
    expected = jax.lax.fori_loop(0, 30_000 if name == "linear" else 15_000, lambda _, x: fun(x), x0)
    result = jc.fixed_point(fun, x0)
    assert result.success and result.nfev < 1_000
    for ours, theirs in zip(*map(jax.tree.leaves, (result.x, expected)), strict=True):
        gauge = np.mean(ours - theirs) * (name == "sinkhorn")
        assert_allclose(ours - gauge, theirs, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("size", [thorough(3_000), thorough(10**6)])
def test_a_large_pytree_is_solved_and_differentiated_without_a_matrix(size):
    def total(load):
        def sweep(p):
            return {"u": 0.5 * jnp.roll(p["u"], 1) + 0.3 * p["u"] + load, "mean": p["u"].mean()}

        result = jc.fixed_point(sweep, {"u": jnp.zeros(size), "mean": 0})
        return result.x["mean"], result

    load = np.random.default_rng(0).uniform(size=size)
    program = jax.jit(jax.grad(total, has_aux=True)).lower(load).compile()
    slope, result = program(load)
    assert result.success
    assert_allclose(result.x["mean"], 5 * load.mean())
    assert_allclose(slope, 5 / size, rtol=1e-8)
    assert program.memory_analysis().temp_size_in_bytes < 150 * 8 * size


def test_a_map_without_a_derivative_with_aux_and_complex_numbers():
    def update(p):
        root = jax.pure_callback(lambda x: np.sqrt(np.asarray(x) + 2), p[0], p[0])
        return (root, p[1] / 2 + 1j), 10 * root

    result = jc.fixed_point(update, (0.0, 0j), has_aux=True)
    assert result.success
    assert_allclose([*result.x, result.aux], [2, 2j, 20])
    assert_allclose(result.residuals, (0, 0), atol=1e-14)


def test_mistakes():
    with pytest.raises(ValueError, match="structure and shapes of x"):
        jc.fixed_point(jnp.sum, [1.0, 2.0])
    with pytest.raises(ValueError, match="has_aux=True"):
        jc.fixed_point(lambda x: (x, 1.0), 1.0)
    with pytest.raises(TypeError, match="complex `x0`"):
        jc.fixed_point(lambda x: x + 1j, 1.0)
    with pytest.raises(ValueError, match="anderson"):
        jc.fixed_point(jnp.cos, 1.0, method="newton")
