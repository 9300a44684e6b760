"""Sparse derivatives, on problems with known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.experimental import sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_course as jc
from benchmarks import cops, large
from jaxopt_course.api import sparsity
from tests.harness import thorough

pytestmark = pytest.mark.xdist_group("large")

STEPS = 200


def dash(distance, dtype=float, **options):
    """From rest to rest in the least time, which is 2·√distance. The time is a dense column, and
    the distance a dense row."""

    def eq(v, distance):
        step = v["time"] / STEPS
        return jnp.diff(v["speed"]) - step * v["push"], step * v["speed"].sum() - distance

    start = {"time": dtype(3), "speed": np.zeros(STEPS + 1, dtype), "push": np.zeros(STEPS, dtype)}
    at_rest = {"type": "eq", "fun": lambda v: v["speed"][np.array([0, -1])]}
    bounds = {"time": (0, None), "speed": (0, None), "push": (-1, 1)}
    given = {"eq": eq, "constraints": at_rest, "bounds": bounds} | options
    return jc.minimize, lambda v, _: v["time"], start, (distance,), given


def solve(entry, *arguments):
    return entry(*arguments[:-1], **arguments[-1])


def test_a_dense_row_and_a_dense_column_take_few_passes():
    entry, *arguments, options = dash(4.0)
    problem = entry.prepare(*arguments, **options).problem
    rows, hessian = problem.storage, problem.hessian_storage
    assert rows.pattern.size == 4 * STEPS + (STEPS + 2) + 2
    assert hessian.pattern.size == 2 * (2 * STEPS + 1)
    assert rows.is_wide.sum() == hessian.is_wide.sum() == 1
    assert rows.colours.max() < 5 and hessian.colours.max() < 2


@pytest.mark.parametrize("dtype", [np.float64, thorough(np.float32)])
def test_the_least_time_and_its_multipliers(dtype):
    result = solve(*dash(4.0, dtype, sparsity="auto"))
    allowed = 1e-7 if dtype is np.float64 else 2e-3
    assert result.success and result.violation < allowed
    assert_allclose([result.fun, result.multipliers.eq[0][1]], [4, 0.5], rtol=allowed * 10)
    presses = np.delete(result.multipliers.upper["push"] > 0, [99, 100])  # There it switches.
    assert_array_equal(presses, np.arange(STEPS - 2) < 99)


@pytest.mark.thorough
def test_a_batch_of_derivatives():
    slopes = jax.jit(jax.vmap(jax.grad(lambda d: solve(*dash(d)).x["speed"][50])))(
        np.array([1.0, 4])
    )
    assert_allclose(slopes, [1 / 4, 1 / 8], rtol=1e-6)


@pytest.mark.thorough
def test_an_infeasible_problem_and_a_wrong_pattern_are_no_success():
    assert solve(*dash(4.0, ineq=lambda v, _: 3 - v["time"])).status == jc.Status.INFEASIBLE
    wrong = solve(*dash(4.0, sparsity=np.eye(STEPS + 3, 2 * STEPS + 2), max_steps=50))
    assert not wrong.success


@pytest.mark.thorough
def test_a_saddle_is_left():
    result = jc.minimize(
        lambda x: jnp.sum(x[1:] ** 2) + jnp.cos(x[0]), np.zeros(400), eq=lambda x: x[1:].sum() - 1
    )
    assert result.success
    assert_allclose(result.fun, 1 / 399 - 1)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "published"),
    [("rocket", -1.01283), ("robot_arm", 9.1409), ("catalyst", -0.048056), ("chain", 5.0685)],
)
def test_the_cops_problems(name, published):
    problem = cops.PROBLEMS[name](3_000)
    result = large.minimize(problem, problem.start)
    assert result.success
    assert_allclose(result.fun, published, rtol=3e-5)


def test_what_cannot_be_done_is_refused(monkeypatch):
    x0 = np.ones(4_000)
    with pytest.raises(ValueError, match="an unknown and a constraint of its own"):
        jc.minimize(lambda x: x.sum() ** 2, x0, eq=lambda x: x[0])
    with pytest.raises(ValueError, match="limit is 2,000,000"):
        jc.minimize(jnp.sum, np.ones(1_500_000), eq=jnp.diff)
    with pytest.raises(ValueError, match="cannot take constraints, or a cost's `sparsity`"):
        jc.minimize(jnp.sum, x0, sparsity="auto", method="cg")
    with pytest.raises(ValueError, match="sparse ones"):
        jc.linprog(np.ones(6_000), np.ones((1, 6_000)), [1])
    monkeypatch.setattr(sparsity, "EXTRA", ("absent",))
    with pytest.raises(ImportError, match="pip install absent"):
        jc.minimize(jnp.sum, x0, eq=jnp.diff)
    assert not jc.minimize.prepare(jnp.sum, x0[:500], eq=jnp.diff).problem.has_pattern


def test_a_network_flow_is_solved_or_shown_to_be_impossible():
    program = large.network(36)
    result, reference = jc.linprog(**program), scipy.optimize.linprog(**program)
    assert result.success
    assert_allclose(result.fun, reference.fun, rtol=1e-9)
    assert_allclose(result.x, reference.x, atol=1e-6)
    assert jc.linprog(**program | {"b_eq": 20 * program["b_eq"]}).status == jc.Status.INFEASIBLE
    free = program | {"c": program["c"] - 5, "bounds": (0, None)}
    assert jc.linprog(**free).status == jc.Status.UNBOUNDED


@pytest.mark.thorough
def test_a_quadratic_program_of_jax_matrices_is_differentiated():
    """The smoothest path from 0 to a height of at least 1 is a straight line."""
    n = 6_000
    steps = scipy.sparse.eye_array(n) - scipy.sparse.eye_array(n, k=-1)
    P = sparse.BCOO.from_scipy_sparse(steps.T @ steps)
    last = scipy.sparse.coo_array(([-1.0], ([0], [n - 1])), (1, n))

    def middle(height, weight):
        weighted = sparse.BCOO((weight * P.data, P.indices), shape=P.shape)
        result = jc.quadprog(weighted, np.zeros(n), last, [-height])
        return result.x[n // 2 - 1], result.status

    run = jax.jit(jax.value_and_grad(middle, has_aux=True))
    (value, status), slope = run(1.0, 1e4)
    assert status == jc.Status.CONVERGED
    assert_allclose([value, slope], 0.5, rtol=1e-6)
    assert run(1.0, -1.0)[0][1] == jc.Status.NOT_POSITIVE_DEFINITE


def test_a_script_for_scipy_runs():
    constraints = [
        {"type": "ineq", "fun": lambda x, a: a - x[0] * x[1], "args": (1.5,), "jac": None},
        scipy.optimize.LinearConstraint(
            [[1, 1, 1], [1, -1, 0], [0, 0, 1]], [3, -0.2, -np.inf], [3, 0.2, 9]
        ),
        scipy.optimize.NonlinearConstraint(lambda x: x[2] ** 2, 0.1, np.inf),
    ]

    def cost(x, a):
        return (x[0] - a) ** 2 + (x[1] - 1.5) ** 2 + x[2] ** 2

    result = jc.minimize(
        cost,
        [1, 1, 1],
        args=(2.0,),
        method="SLSQP",
        bounds=[(0, None)] * 3,
        constraints=constraints,
    )
    x0 = 0.1 + 1.51**0.5  # The product and the difference are at their limits.
    assert result.success
    assert_allclose(result.x, [x0, x0 - 0.2, 3.2 - 2 * x0])
    assert result.multipliers.eq.shape == (1,) and result.multipliers.ineq.shape == (5,)


@pytest.mark.parametrize(
    ("constraints", "words"),
    [
        (jnp.sum, "as `eq` or `ineq`"),
        ({"type": "equal", "fun": jnp.sum}, "'type' of 'eq' or 'ineq'"),
        ({"type": "ineq", "fun": lambda x: x[0] > 1}, "real numbers"),
        (scipy.optimize.LinearConstraint([[1, 1, 1]], 0, 1), "3 columns for 2 unknowns"),
        (scipy.optimize.NonlinearConstraint(jnp.sin, [0, 0, 0], 1), "2 values, but 3 limits"),
        (scipy.optimize.NonlinearConstraint(jnp.sin, 1, 0), "lb ≤ ub"),
        (scipy.optimize.NonlinearConstraint(jnp.sin, 0, 1, keep_feasible=True), "keep_feasible"),
        (scipy.optimize.LinearConstraint(np.eye(2), 0, keep_feasible=[0, 1]), "keep_feasible"),
    ],
)
def test_mistakes_in_constraints(constraints, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jc.minimize(jnp.sum, [1, 1], constraints=constraints)
