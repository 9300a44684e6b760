"""What goes in and what comes out, for every method."""

import collections
import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_course as jc
from tests.harness import ADAM, EVERY, SAMPLE, each, status

Pair = collections.namedtuple("Pair", ["matrix", "number"])


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Wave:
    amplitude: complex


USUALLY = "bfgs", "nelder-mead"
START = {"pair": Pair(np.array([[1], [2]]), 3), "list": [0.5], "wave": Wave(0j)}


def assorted(x, target, label, shape):
    residuals = (
        x["pair"].matrix.reshape(shape) - target * jnp.array([1.0, 2.0]),
        jnp.sinh(x["pair"].number - 2),
        x["list"] + 1,
        x["wave"].amplitude - (1 + 2j),
    )
    return residuals, {"double": 2 * x["list"], "count": len(label)}


def solve_assorted(solver, target=4.0, start=START, **options):
    return solver.fit(assorted, start, (target, "label", 2), has_aux=True, **options)


@each(EVERY, USUALLY)
def test_any_pytree_of_any_numbers_is_solved_in_its_own_structure(solver):
    result = solve_assorted(solver)
    expected = {
        "pair": Pair(np.array([[4.0], [8.0]]), np.array(2.0)),
        "list": np.array([-1.0]),
        "wave": Wave(np.array(1 + 2j)),
    }
    assert result.success and status(result) == jc.Status.CONVERGED
    chex.assert_trees_all_close(result.x, expected, atol=1e-9)
    chex.assert_trees_all_equal_shapes_and_dtypes(result.x, expected)
    assert result.nfev > result.nit > 0


@each(EVERY, USUALLY)
@pytest.mark.parametrize("max_steps", [0, 2])
def test_fun_and_aux_belong_to_x_when_steps_run_out(solver, max_steps):
    result = solve_assorted(solver, max_steps=max_steps)
    residuals, aux = assorted(result.x, 4.0, "label", 2)
    assert not result.success and status(result) == jc.Status.MAX_STEPS
    assert result.nit == max_steps
    assert_allclose(result.fun, sum(np.sum(np.abs(r) ** 2) for r in residuals) / 2, rtol=1e-13)
    chex.assert_trees_all_close(result.aux, aux)
    assert f"max_steps = {max_steps}" in result.message


@each(EVERY, USUALLY)
def test_new_values_compile_nothing(solver, caplog):
    solve_assorted(solver)
    with jax.log_compiles():
        result = solve_assorted(solver, 5.0, START | {"list": [7.0]}, max_steps=9_999)
    assert "Compiling" not in caplog.text
    assert_allclose(result.x["pair"].matrix, [[5], [10]])


def valley(x):
    return jnp.stack([2 * (x[1] - jnp.sin(x[0])), 1 - x[0], 0.1 * x[1]])


def valley_cost(x):
    return jnp.sum(valley(x) ** 2) / 2


RECORDED = {"tol": 1e-6, "history": True, "max_steps": 2000}


@each([*SAMPLE, ADAM], usually=("bfgs",))
def test_history_has_the_start_and_every_accepted_step(solver):
    result = solver.fit(valley, [-1.0, 2.0], **RECORDED)
    rows = int(result.nit) + 1
    x, fun, optimality, step_size = (np.asarray(column) for column in result.history)
    assert result.success and result.optimality <= 1e-6
    assert_array_equal(x[0], [-1, 2])
    assert_array_equal(x[rows - 1], result.x)
    assert optimality[rows - 1] == result.optimality
    assert_allclose(fun[:rows], [valley_cost(row) for row in x[:rows]], rtol=1e-12)
    assert_allclose(step_size[:rows], [0, *np.linalg.norm(np.diff(x[:rows], axis=0), axis=1)])
    assert np.isnan(x[rows:]).all() and np.isnan(fun[rows:]).all()
    gradient = np.max(np.abs(jax.grad(valley_cost)(result.x)))
    if solver.name == "nelder-mead":
        assert gradient < 1e-5
    else:
        assert_allclose(result.optimality, gradient, atol=1e-15)
