import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_course as jc
from tests.harness import as_a_user, thorough, use_threads


def wells(p, tilt):
    """Minima near ±1. A run from beyond 10 fails, with the lowest cost."""
    return jnp.where(p["x"] > 10, -p["x"], (p["x"] ** 2 - 1) ** 2 + tilt * p["x"])


def test_the_best_of_the_converged_runs_and_their_minima():
    def best(tilt):
        result = jc.multistart(wells, {"x": np.array([0.8, np.nan, -2, 20, 1.5])}, (tilt,))
        return result.fun, result

    slope, result = jax.jit(jax.grad(best, has_aux=True))(0.1)
    low, _, high = np.sort(np.roots([4, 0, -4, 0.1]))
    assert result.success and result.runs.fun[3] < result.fun
    assert_array_equal(result.runs.success, [True, False, True, False, True])
    assert_array_equal(result.minima.count, [1, 2, 0, 0, 0])
    assert_allclose([result.x["x"], slope, *result.minima.x["x"][:2]], [low, low, low, high])


def test_every_run_keeps_to_the_bounds_and_constraints():
    """They leave an arc of the unit circle, at each end of which the cost has a minimum."""
    result = jc.multistart(
        lambda x: -x[1],
        np.array([[-0.9, -0.5], [0.5, -0.9], [0.7, -0.6]]),
        bounds=jc.Bounds(-2, [0.8, 2]),
        eq=lambda x: x @ x - 1,
        ineq=lambda x: -x[1] - 0.28,
    )
    assert result.success and result.runs.success.all()
    assert_allclose(result.runs.x, [[-0.96, -0.28], [0.8, -0.6], [0.8, -0.6]])
    assert_allclose(result.x, [-0.96, -0.28])


@pytest.mark.thorough
def test_any_number_of_threads_gives_the_same_result(monkeypatch):
    def solve(threads):
        use_threads(monkeypatch, threads)
        with jax.enable_x64(False):  # It holds in this thread alone.
            return jc.multistart(lambda x: (x**2 - 1) ** 2, np.linspace(-1.3, 1.2, 10)).runs

    one, three = solve(1), solve(3)
    assert_array_equal([three.x, three.nfev], [one.x, one.nfev])
    assert_allclose(abs(three.x), 1, rtol=1e-6)


def test_starts_need_a_common_first_axis():
    with pytest.raises(ValueError, match="first axis"):
        jc.multistart(wells, {"x": np.zeros(3), "y": np.zeros(4)})


@pytest.mark.thorough
@pytest.mark.parametrize("where", ["value", "rule"])
def test_a_cost_that_calls_the_host_is_entered_by_one_thread_at_a_time(where, monkeypatch):
    use_threads(monkeypatch, 2)
    busy, overlaps = threading.Lock(), []

    def simulate(x):
        if busy.acquire(blocking=False):
            time.sleep(1e-3)
            busy.release()
        else:
            overlaps.append(x)
        return np.asarray(x)

    def foreign(x):
        return jax.pure_callback(simulate, x, x, vmap_method="sequential")

    same = jax.custom_jvp(foreign if where == "value" else lambda x: x)
    same.defjvp(lambda x, t: (foreign(*x), *t))
    best = jc.multistart(lambda x: (same(x) ** 2 - 1) ** 2, np.linspace(0.5, 2, 8, dtype="f"))
    assert best.runs.success.all() and not overlaps


ON_ONE_DEVICE = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
import jaxopt_course as jc

def best(a, starts=np.linspace(0.5, 2, 6)):
    return jc.multistart(lambda x, a: (x - a) ** 2, starts, (a,)).x

first, second = jax.devices()
a = jax.device_put(np.float32(3), first)
np.testing.assert_allclose(best(a, jax.device_put(np.linspace(0.5, 2, 6), second)), 3)
np.testing.assert_allclose(jax.value_and_grad(best)(a), (3, 1))
np.testing.assert_allclose(jax.jit(lambda: best(a))(), 3)
with jax.enable_x64(), jax.numpy_dtype_promotion("strict"):
    rows = jax.device_put(np.arange(7, dtype="f"), second)
    sums = jc.batched(lambda x, b: x + a * b, (0, None))(rows, a)
np.testing.assert_allclose(sums, np.arange(9, 16))
"""


@pytest.mark.thorough
def test_data_that_lies_on_one_of_two_devices():
    as_a_user("-c", ON_ONE_DEVICE)


SCRIPT = """
import sys, jax, numpy as np
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_num_cpu_devices", 2)
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1])
import jaxopt_course as jc

starts = np.random.default_rng(0).uniform(0.5, 2, (101, 2))
starts[::2, 0] *= -1
best = jc.multistart(lambda x: ((x**2 - 1) ** 2).sum() + x[0] / 10, starts, method="newton")
same_side = np.array_equal(np.sign(best.runs.x), np.sign(starts))
roots = jc.batched(lambda a: jc.root(lambda x: x**2 - a, 1.0).x)(starts[:, 1])
np.testing.assert_allclose(roots**2, starts[:, 1], rtol=1e-5)
print("found", jax.device_count(), best.minima.count.tolist(), same_side)
"""


def launch(*arguments):
    command = [sys.executable, "-c", SCRIPT, *map(str, arguments)]
    return subprocess.Popen(
        command, cwd=Path(__file__).parents[2], stdout=subprocess.PIPE, text=True
    )


@pytest.mark.thorough
def test_two_processes_with_two_devices_each():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    processes = [launch(address, rank) for rank in range(2)]
    try:
        for process in processes:
            assert "found 4 [51, 50] True" in process.communicate(timeout=120)[0]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.thorough
def test_each_start_holds_a_fixed_unknown_at_its_own_value():
    starts = {"held": np.array([1.0, 2.0, 7.0]), "free": np.zeros(3)}
    runs = jc.multistart(
        lambda p: (p["free"] - 3 * p["held"]) ** 2, starts, fixed="held", bounds={"held": (0.5, 5)}
    ).runs
    assert runs.status.tolist() == [jc.Status.CONVERGED] * 2 + [jc.Status.INFEASIBLE]
    assert_allclose([runs.x["held"][:2], runs.x["free"][:2]], [[1, 2], [3, 6]])


@pytest.mark.parametrize("offset", [0.0, thorough(1e6)])
def test_minima_that_differ_by_a_symmetry_are_one_if_grouped_by_cost(offset):
    def rings(x):
        """Its minima are circles: of radius 1 at zero cost, and near radius 3."""
        radius = jnp.sqrt(jnp.sum(x**2))
        return (radius - 1) ** 2 * ((radius - 3) ** 2 + 0.01) + offset

    angles, radii = np.arange(8.0), np.array([0.8] * 5 + [3.2] * 3)
    starts = np.c_[radii * np.cos(angles), radii * np.sin(angles)]
    minima = jc.multistart(rings, starts, method="newton", group_by="cost").minima
    assert minima.count.tolist() == [5, 3]
    assert_allclose(np.linalg.norm(minima.x, axis=1), [1, 2.5 + (0.25 - 0.005) ** 0.5], rtol=1e-6)
