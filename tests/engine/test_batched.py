"""`jc.batched`: the results of `jit(vmap(...))`, from pieces on every core."""

import threading
import time
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_course as jc
from jaxopt_course.verdict.minimum import stop
from tests.harness import as_a_user, use_threads


def mixed(tree, scale, key, *, shift):
    noise = jax.random.uniform(key, tree["a"].shape)
    return {"sum": scale * tree["a"] + tree["b"] + noise + shift, "key": jax.random.split(key)}, 7


@pytest.mark.parametrize("rows", [0, 1, 37])
def test_it_takes_and_returns_what_vmap_does(rows):
    generator = np.random.default_rng(0)
    tree = {"a": generator.normal(size=(3, rows)).astype("f"), "b": jnp.ones(3, "f")}
    in_axes = [{"a": -1, "b": None}, None, 0]
    arguments, shift = (tree, 2.0, jax.random.split(jax.random.key(0), rows)), np.arange(rows)
    found = jc.batched(mixed, in_axes)(*arguments, shift=shift)
    expected = jax.jit(jax.vmap(mixed, in_axes))(*arguments, shift=shift)

    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert isinstance(a, jax.Array) and (a.shape, a.dtype) == (b.shape, b.dtype)
    assert (found[0]["key"] == expected[0]["key"]).all()
    assert_allclose(found[0]["sum"], expected[0]["sum"], atol=1e-6)


def test_it_traces_once_for_each_type_and_sees_new_values():
    traces = []
    scaled = jc.batched(lambda x, a: traces.append(x.dtype) or a * x, (0, None))
    assert_array_equal(scaled(np.arange(9.0), 2.0), 2 * np.arange(9))
    assert_array_equal(scaled(np.arange(50.0), 3.0), 3 * np.arange(50))
    with jax.enable_x64(False):
        assert scaled(np.arange(9.0), 2.0).dtype == np.float32
    assert traces == [np.float64, np.float32]


def wells(x, square):
    """The start at zero is a maximum, which only the rescue leaves."""
    return (x**2 - square) ** 2


@pytest.fixture
def rescues(monkeypatch):
    """It gets an entry each time that the rescue of a minimum is traced."""
    traced, usual = [], stop.rescue
    monkeypatch.setattr(stop, "rescue", lambda *case: traced.append(1) or usual(*case))
    return traced


def test_the_rescue_is_compiled_only_when_a_row_needs_it(rescues, capsys):
    solve = jc.batched(
        lambda x0: abs(jc.minimize(lambda x: wells(x, 1) + 1, x0).x), in_axes=0, progress=True
    )
    starts = np.linspace(0.5, 2, 83)
    assert_allclose(solve(starts), 1)
    assert not rescues
    starts[[7, 40, 82]] = 0
    assert_allclose(solve(starts), 1)
    assert rescues
    bars = [line.split("\r")[-1] for line in capsys.readouterr().err.split("\n") if line]
    assert len(bars) == 2 and all("83/83" in bar for bar in bars)


@pytest.mark.thorough
def test_rows_that_all_need_the_rescue():
    solve = jc.batched(lambda a: jc.minimize(wells, 0.0, (a,)))
    squares = np.linspace(1, 4, 21)
    first, again = solve(squares), solve(squares)
    assert first.success.all()
    assert_allclose(first.x**2, squares)
    assert_array_equal([first.x, first.nfev], [again.x, again.nfev])


@pytest.mark.thorough
@pytest.mark.parametrize(
    "around",
    [
        jax.jit,
        lambda f: lambda x0: lax.map(f, x0[None])[0],
        lambda f: lambda x0: jax.jvp(f, (x0,), (x0,))[0],
    ],
    ids=["jit", "scan", "jvp"],
)
def test_a_solve_within_another_transform_keeps_its_rescue(around):
    solve = around(lambda x0: jc.minimize(wells, x0, (1.0,)).x)
    assert_allclose(abs(jc.batched(solve)(np.array([2.0, 0.0, 0.5]))), 1)


@pytest.mark.thorough
def test_a_row_with_an_infinite_bound_on_its_root_is_rescued():
    solve = jc.batched(lambda high: jc.root(lambda x: jnp.sinh(x - 3), 1.0, bounds=(0, high)))
    found = solve(np.array([5, np.inf, 2]))
    assert found.status.tolist() == [jc.Status.CONVERGED] * 2 + [jc.Status.NO_SIGN_CHANGE]
    assert_allclose(found.x[:2], 3)


@pytest.mark.thorough
def test_a_solve_that_asks_for_no_rescue_gets_none():
    batch = jc.batched(lambda x0: jc.minimize(wells, x0, (1.0,), rescue=False))(np.array([2.0, 0]))
    assert batch.status.tolist() == [jc.Status.CONVERGED, jc.Status.STALLED]


@pytest.mark.thorough
def test_any_number_of_threads_gives_the_same_fits(monkeypatch):
    t, rates = np.linspace(0, 3, 12), np.linspace(0.5, 2, 50)
    data = np.exp(-np.outer(rates, t)) + np.random.default_rng(0).normal(0, 1e-3, (50, 12))

    def fit(y):
        return jc.curve_fit(lambda t, rate: jnp.exp(-rate * t), t, y, 1.0)

    def with_threads(count):
        use_threads(monkeypatch, count)
        return jc.batched(fit)(data)

    one, three, plain = with_threads(1), with_threads(3), jax.vmap(fit)(data)
    assert one.success.all() and "50 CONVERGED" in one.message
    assert_array_equal([one.x, one.stderr, one.nfev], [three.x, three.stderr, three.nfev])
    assert_allclose([one.x, one.stderr], [plain.x, plain.stderr], rtol=1e-10)
    assert_allclose(one.x, rates, atol=0.02)


@pytest.mark.thorough
def test_under_a_transform_it_is_plain_vmap():
    square_roots = jc.batched(lambda a: jc.root(lambda x: x**2 - a, 1.0).x)
    slopes = jax.jit(jax.grad(lambda a: square_roots(a).sum()))(np.array([4.0, 16.0]))
    assert_allclose(slopes, [1 / 4, 1 / 8])


def test_python_code_sees_each_row_once_and_in_order(monkeypatch):
    use_threads(monkeypatch, 3)
    seen = []

    def noted(x):
        jax.debug.callback(lambda x: seen.append(int(x)), x)
        return -x

    assert_array_equal(jc.batched(noted)(np.arange(303)), -np.arange(303))
    jax.effects_barrier()
    assert seen == list(range(303))


def test_the_memory_on_the_host_is_that_of_the_results():
    data, total = np.ones((200_000, 50)), jc.batched(jnp.sum)
    total(data)
    tracemalloc.start()
    try:
        assert_array_equal(total(data)[-1], 50)
        assert tracemalloc.get_traced_memory()[1] < data.nbytes / 8
    finally:
        tracemalloc.stop()


def test_ctrl_c_does_not_wait_for_the_compiler(ctrl_c, monkeypatch):
    release, finished = threading.Event(), threading.Event()

    def endless(_):
        time.sleep(0.1)  # The caller is waiting by then.
        ctrl_c()
        release.wait(30)
        finished.set()

    monkeypatch.setattr(jax.stages.Lowered, "compile", endless)
    with pytest.raises(KeyboardInterrupt):
        jc.batched(jnp.sin)(np.ones(4))
    assert not finished.is_set()
    release.set()


def test_ctrl_c_leaves_the_later_rows_undone(ctrl_c):
    seen = []

    def slowly(x):
        seen.append(int(x))
        if x == 3:
            ctrl_c()
        time.sleep(0.01)

    def noted(x):
        jax.debug.callback(slowly, x)
        return x

    with pytest.raises(KeyboardInterrupt):
        jc.batched(noted)(np.arange(1000))
    assert 3 < len(seen) < 1000


@pytest.mark.thorough
def test_a_solve_that_asks_for_a_bar_gets_the_one_of_the_batch(capsys):
    jc.batched(lambda x0: jc.minimize(jnp.cosh, x0, progress=True).x)(np.linspace(1, 2, 40))
    (bar,) = filter(None, capsys.readouterr().err.split("\n"))
    assert "40/40" in bar


def test_the_check_for_nan_still_works():
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        jc.batched(jnp.log)(-np.ones(4))


def test_mistakes():
    with pytest.raises(TypeError, match="`fun` must be a function"):
        jc.batched(3)
    with pytest.raises(TypeError, match="`progress` must be True or False"):
        jc.batched(jnp.add, progress="yes")
    with pytest.raises(ValueError, match="inconsistent sizes"):
        jc.batched(jnp.add)(np.ones(3), np.ones(4))
    with pytest.raises(ValueError, match="rank should be at least 1"):
        jc.batched(jnp.add)(np.ones(3), 1.0)
    with pytest.raises(ValueError, match="in_axes"):
        jc.batched(jnp.add, (0, 0, 0))(np.ones(3), np.ones(3))


@pytest.mark.thorough
@pytest.mark.parametrize("devices", [1, 2])
def test_pieces_that_factor_stacks_of_matrices_do_not_hang(devices):
    script = f"""
import os
if hasattr(os, "sched_setaffinity"):  # With few threads, a hang would be all but certain.
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax, jax.numpy as jnp, numpy as np, jaxopt_course as jc
jax.config.update("jax_num_cpu_devices", {devices})

def turned(a):
    def step(_, a):
        return jnp.linalg.qr(jnp.sin(a) + jnp.cos(a))[0] + 1e-3 * jnp.tanh(a[::-1])
    return jnp.sum(jnp.linalg.qr(jax.lax.fori_loop(0, 10, step, a))[0] ** 2)

print(np.allclose(jc.batched(turned)(np.random.default_rng(0).normal(size=(2048, 200, 12))), 12))
"""
    assert as_a_user("-c", script) == "True\n"
