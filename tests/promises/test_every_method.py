"""The promises that every method of every entry point keeps, from one program for each."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_course as jc
from tests.harness import ALL, FRAMES, each

STARTS = np.array([1.0, 1.0, 0.2, 1.5, 0.7])
A = np.array([2.0, np.nan, 3.0, 0.8, 1.0])
B = 1.25
GOOD = ~np.isnan(A)
# The others share a loop and a verdict with one of these, or have cheaper tests of their own.
USUALLY = (
    *("bfgs", "l-bfgs-b", "levenberg-marquardt"),
    *("root-newton", "fixed-anderson", "linear-cg"),
)


@functools.cache
def traced(solver):
    """A batch of solves with x = 1/ab: the gradient of its sum, and that gradient's tangent."""

    def total(a, b):
        def solve(x0, a):
            return solver.reciprocal(x0, a, b, history=True, max_steps=2_000)

        batch = jax.vmap(solve)(STARTS, a)
        return jnp.sum(jnp.where(batch.success, batch.x.reshape(-1), 0)), batch

    def program(a, b):
        gradient = jax.grad(total, (0, 1), has_aux=True)
        return jax.jvp(lambda a: gradient(a, b), (a,), (np.ones_like(A),), has_aux=True)

    return jax.jit(program).trace(A, B)


@functools.cache
def outcome(solver):
    return jax.tree.map(np.asarray, traced(solver).lower().compile()(A, B))


@each(ALL, USUALLY)
def test_a_batch_loses_only_its_bad_problem(solver):
    batch = outcome(solver)[2]
    assert_array_equal(batch.status, np.where(GOOD, jc.Status.CONVERGED, jc.Status.NOT_FINITE))
    assert_array_equal(batch.success, GOOD)
    assert_allclose(batch.x.ravel()[GOOD], 1 / (A * B)[GOOD], rtol=1e-9)


@each(ALL, USUALLY)
def test_derivatives_by_arguments_and_closures_to_second_order(solver):
    (by_a, by_b), (second, _), _ = outcome(solver)
    assert_allclose(by_a[GOOD], -1 / (A**2 * B)[GOOD], rtol=1e-7)
    assert_allclose(second[GOOD], 2 / (A**3 * B)[GOOD], rtol=1e-7)
    assert by_a[~GOOD] == 0
    assert_allclose(by_b, -np.sum(1 / (A * B**2)[GOOD]), rtol=1e-7)


@each(ALL, USUALLY)
def test_history_ends_at_the_answer(solver):
    batch = outcome(solver)[2]
    for i in np.flatnonzero(GOOD):
        x, fun, optimality, step_size = (column[i].ravel() for column in batch.history)
        last = batch.nit[i]
        assert (x[last], fun[last]) == (batch.x.ravel()[i], batch.fun[i])
        assert optimality[last] == batch.optimality[i] and np.isnan(x[last + 1 :]).all()
        assert_allclose(step_size[: last + 1], [0, *abs(np.diff(x[: last + 1]))], atol=1e-12)


@each(ALL, USUALLY)
def test_gpu_program_is_a_loop_with_no_host_call_and_no_rounded_product(solver):
    text = traced(solver).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert not re.search("callback|infeed|outfeed|lapack|xla_cpu", text)
    assert all("HIGHEST" in product for product in re.findall(r"stablehlo\.dot_general.*", text))


@each(FRAMES, usually=("linear-cg",))
def test_stepping_by_hand_follows_the_same_path(solver):
    whole = outcome(solver)[2]
    stepper = solver.reciprocal(STARTS[0], A[0], B, by_hand=True)
    for step in range(min(3, whole.nit[0])):
        assert stepper.result.nit == step and not stepper.result.success
        assert_allclose(stepper.result.x, whole.history.x[0, step], rtol=1e-12)
        stepper = stepper.step()
    while not stepper.done:
        stepper = stepper.step()
    assert stepper.result.success
    assert_allclose(stepper.result.x, whole.x[0], rtol=1e-9)
    assert stepper.step().result.nfev == stepper.result.nfev
