"""Ctrl-C and `max_seconds` stop a solve at its best point."""

import signal
import time

import jax
import numpy as np
import optax
import pytest

import jaxopt_course as jc

CRAWL = optax.sgd(1e-9)


def cost(x):
    return (x - 1) ** 2


def endless(start=0.0, **options):
    return jc.minimize(cost, start, method=CRAWL, max_steps=2**31 - 1, **options)


def test_max_seconds_stops_at_the_best_point():
    result = endless(max_seconds=0.05)
    assert result.status == jc.Status.STOPPED and "`max_seconds`" in result.message
    assert 0 < result.x < 1 and result.fun == cost(result.x)


@pytest.mark.thorough
def test_each_solve_of_a_batch_has_its_own_time():
    batch = jax.jit(jax.vmap(lambda x, seconds: endless(x, max_seconds=seconds)))(
        np.array([0.0, 0.0, 1.0]), np.array([0.05, 0.05, 1e6])
    )
    assert batch.status.tolist() == [jc.Status.STOPPED] * 2 + [jc.Status.CONVERGED]
    assert np.all(batch.nit[:2] > 0)


@pytest.mark.parametrize(("seconds", "error"), [(0, ValueError), ("1", TypeError)])
def test_a_wrong_time_is_refused(seconds, error):
    with pytest.raises(error, match="`max_seconds`"):
        endless(max_seconds=seconds)


def test_ctrl_c_returns_the_best_point_and_leaves_no_trace(ctrl_c):
    presses = [False, True]

    def callback(step):
        if step.nit == 3 and presses.pop():
            ctrl_c()
        return step.nit == 1000

    result = endless(callback=callback)
    assert result.status == jc.Status.STOPPED and "Ctrl-C" in result.message
    assert 3 <= result.nit < 1000 and result.fun == cost(result.x) < 1
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert endless(callback=callback).nit == 1000


def test_ctrl_c_before_the_solve_begins_is_raised(ctrl_c):
    class Interrupted(jc.BFGS):
        def step(self, *arguments):
            ctrl_c()

    with pytest.raises(KeyboardInterrupt):
        jc.minimize(cost, 0.0, method=Interrupted(), progress=True)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.thorough
@pytest.mark.parametrize("transform", [lambda solve: solve, jax.jit])
def test_the_starts_of_multistart_share_their_seconds(transform):
    def wait(step):
        time.sleep(0.05)

    def solve(starts):
        return jc.multistart(
            jc.problems.rosenbrock, starts, max_seconds=0.2, callback=wait, rescue=False
        )

    solve = transform(solve)
    for _ in range(2):  # The second call has a clock of its own.
        runs = solve(np.tile([-1.2, 1], (3, 1))).runs
        assert (runs.status == jc.Status.STOPPED).all()
        assert runs.nit[0] > 0 and not runs.nit[1:].any()
