"""Callbacks and progress bars."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_course as jc
from jaxopt_course.core.loop import Limits, Viewing
from jaxopt_course.engine.monitor import Monitor
from jaxopt_course.engine.progress import Bar
from tests.harness import ALL, each, status, thorough

pytestmark = pytest.mark.xdist_group("monitor")
WEIGHTS = np.array([1.0, 10.0])


class Recorder:
    """One callback for many tests, so that they share a compiled solve."""

    def start(self, answer=lambda step: None):
        self.steps, self.answer = [], answer
        return self.steps

    def receive(self, step):
        self.steps.append(step)
        return self.answer(step)


RECORDER = Recorder()


def cost(p, centre):
    return jnp.sum(WEIGHTS * jnp.cosh(p["x"] - centre))


def solve(centre=2.0):
    return jc.minimize(cost, {"x": [0, 1]}, (centre,), history=True, callback=RECORDER.receive)


def bars(capsys):
    """The last state of each bar."""
    jax.effects_barrier()
    return [line.split("\r")[-1] for line in capsys.readouterr().err.split("\n") if line]


def test_a_callback_receives_each_accepted_step_once():
    steps = RECORDER.start(lambda step: 7)  # A count is no request to stop.
    result = jax.block_until_ready(solve())
    assert result.success and [step.nit for step in steps] == list(range(1, result.nit + 1))
    # The review corrects the last step's final digits after the callback has seen it.
    assert_array_equal([s.x["x"] for s in steps[:-1]], result.history.x["x"][1 : result.nit])
    assert_array_equal([s.fun for s in steps[:-1]], result.history.fun[1 : result.nit])


def raise_stop(step):
    if step.nit == 3:
        raise StopIteration


@pytest.mark.parametrize("answer", [lambda s: s.nit == 3, lambda s: np.equal(s.nit, 3), raise_stop])
def test_a_callback_can_stop_the_solve(answer):
    steps = RECORDER.start(answer)
    result = solve()
    assert (status(result), result.nit, len(steps)) == (jc.Status.STOPPED, 3, 3)
    assert not result.success and "callback" in result.message
    assert_array_equal(result.x["x"], steps[-1].x["x"])


@pytest.mark.thorough
def test_under_vmap_and_grad_a_callback_sees_each_solve_in_turn_and_stops_only_one():
    def total(centres):
        batch = jax.vmap(solve)(centres)
        return jnp.where(batch.success, batch.x["x"][:, 0], 0).sum(), batch

    steps = RECORDER.start(lambda step: step.fun > 1e3)
    slopes, batch = jax.jit(jax.grad(total, has_aux=True))(np.array([2.0, 30.0, -1.0]))
    assert_array_equal(batch.status, [jc.Status.CONVERGED, jc.Status.STOPPED, jc.Status.CONVERGED])
    assert [s.nit for s in steps] == [k + 1 for nit in batch.nit for k in range(nit)]
    assert_allclose(slopes, [1, 0, 1])


@each(ALL, usually=("linear-cg",))
def test_every_method_can_be_stopped(solver):
    steps = []
    result = solver.reciprocal(1.0, 2.0, 1.25, callback=lambda step: not steps.append(step))
    assert status(result) in (jc.Status.STOPPED, jc.Status.CONVERGED)
    assert result.nit == len(steps) <= 1


def test_callbacks_that_look_alike_do_not_share_a_compiled_solve():
    first, second = [], []
    assert Monitor(first.append).key == Monitor(first.append).key != Monitor(second.append).key


@pytest.mark.thorough
def test_each_run_of_a_jitted_solve_has_its_own_bar(capsys):
    def x_and_steps(centre):
        result = jc.minimize(cost, {"x": [0, 1]}, (centre,), progress=True)
        return result.x, result.nit

    run = jax.jit(x_and_steps)
    counts = [int(run(centre)[1]) for centre in (2.0, 9.0)]
    shown = [re.match(r"(\d+) steps .*cost 11, optimality", bar) for bar in bars(capsys)]
    assert [int(match[1]) for match in shown] == counts


def test_the_bar_asks_to_be_called_less_and_less_often(capsys):
    monitor, viewing, calls = Monitor(bar=Bar()), Viewing(0, 0, -1), 0
    while viewing.due < 10_000:
        viewing = monitor._on_step((None, 1.0, 1.0, viewing.due), viewing, Limits(None, 1))
        calls += 1
    monitor._on_last((None, 1.0, 1.0, viewing.due), True)
    assert calls < 100 and len(bars(capsys)) == 1


@pytest.mark.parametrize("batch", ["vmap", thorough("multistart")])
def test_a_batch_has_one_bar_that_counts_solves(batch, capsys):
    starts = {"x": np.linspace(0, 3, 2 * 47).reshape(47, 2)}
    if batch == "vmap":
        runs = jax.vmap(lambda x0: jc.minimize(cost, x0, (2.0,), progress=True))(starts)
    else:
        runs = jc.multistart(cost, starts, (2.0,), progress=True).runs
    assert_allclose(runs.x["x"], np.full((47, 2), 2.0))
    (bar,) = bars(capsys)
    assert "47/47" in bar and "lowest cost 11," in bar


def test_mistakes():
    with pytest.raises(TypeError, match="`callback` must be a function"):
        jc.minimize(jnp.cosh, 1.0, callback=[])
    with pytest.raises(TypeError, match="`progress` must be True or False"):
        jc.minimize(jnp.cosh, 1.0, progress="yes")
    with pytest.raises(ValueError, match="no `callback` or `progress`"):
        jc.start(jc.minimize, jnp.cosh, 1.0, progress=True)
