"""The behaviour that a textbook promises for each method."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxopt_course as jc
from jaxopt_course.problems import quadratic, rosenbrock
from jaxopt_course.unconstrained.conjugate_gradient import FORMULAS


def path(problem, method, **options):
    result = jc.minimize(problem, problem.start, method=method, history=True, **options)
    return result, np.asarray(result.history.x[: result.nit + 1])


@pytest.mark.parametrize(
    ("method", "steps"),
    [
        ("newton", 1),
        (jc.Newton(damped=False), 1),
        (jc.CG(line_search=jc.Exact()), 2),
        (jc.BFGS(line_search=jc.Exact()), 2),
    ],
)
def test_a_quadratic_takes_the_textbook_number_of_steps(method, steps):
    result = jc.minimize(quadratic, [0, 14], method=method)
    assert result.success and result.nit == steps
    assert_allclose([*result.x, result.fun], [5, 5, -250], rtol=1e-14)


def test_steepest_descent_zig_zags_at_right_angles():
    result, x = path(quadratic, jc.SteepestDescent(line_search=jc.Exact()), tol=1e-5)
    steps = np.diff(x, axis=0)
    directions = steps / np.linalg.norm(steps, axis=1, keepdims=True)
    assert result.success and len(steps) > 10
    assert_allclose(np.sum(directions[1:] * directions[:-1], axis=1), 0, atol=1e-6)


@pytest.mark.thorough
def test_newtons_error_falls_quadratically():
    _, x = path(rosenbrock, "newton")
    errors = np.linalg.norm(x - 1, axis=1)
    last = np.flatnonzero(errors > 1e-14)[-3:]
    assert errors[last[0]] > 1e-4
    assert np.all(errors[last + 1] < 500 * errors[last] ** 2 + 1e-15)
    assert np.log(errors[last[-1]]) / np.log(errors[last[0]]) > 2.5


@pytest.mark.thorough
def test_undamped_newton_diverges_where_damped_newton_converges():
    """On √(1 + x²) the textbook iteration is x₊ = −x³."""

    def cost(x):
        return jnp.sqrt(1 + x**2)

    wild = jc.minimize(cost, 2.0, method=jc.Newton(damped=False), history=True)
    assert_allclose(wild.history.x[:3], [2, -8, 512])
    assert not wild.success and wild.x == 2 and "ran away" in wild.message
    assert abs(jc.minimize(cost, 2.0, method="newton").x) < 1e-12


@pytest.mark.thorough
def test_newton_with_a_singular_hessian():
    result = jc.minimize(lambda x: (x[0] + 2 * x[1] - 5) ** 2, [0, 0, 1], method="newton")
    assert result.success and result.nit <= 3
    assert_allclose([result.x[0] + 2 * result.x[1], result.x[2]], [5, 1])


@pytest.mark.parametrize(
    ("beta", "expected"),
    list(zip(FORMULAS, [5 / 9, 5 / 9, 5 / 8, 5 / 8 + 7 / 8], strict=True)),
)
def test_each_cg_formula_on_numbers_worked_by_hand(beta, expected):
    g, g_old, d = jnp.array([[0.0, 1, 2], [3, 0, 0], [-10 / 3, -2, 0]])
    assert float(FORMULAS[beta](g, g_old, d)) == pytest.approx(expected)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "method",
    [
        *(jc.CG(beta=beta) for beta in FORMULAS if beta != jc.CG().beta),
        jc.Newton(line_search=jc.Backtracking()),
        jc.LBFGS(memory=2, line_search=jc.Backtracking()),
        optax.lbfgs(),
    ],
)
def test_variants_solve_rosenbrock_in_few_steps(method):
    result = jc.minimize(rosenbrock, rosenbrock.start, method=method, tol=1e-8)
    assert result.success and result.nit < 300
    assert_allclose(result.x, [1, 1], atol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "make", [optax.sgd, lambda rate: jc.SteepestDescent(line_search=jc.FixedStep(rate))]
)
def test_a_fixed_rate_converges_only_below_two_over_the_largest_eigenvalue(make):
    rates = jnp.array([0.19, 0.21])  # The eigenvalues are 2 and 10.
    result, x = jax.vmap(
        lambda rate: ((r := jc.minimize(quadratic, [0, 14], method=make(rate), history=True)), r.x)
    )(rates)
    assert_allclose(result.history.x[:, 1], [0, 14] - np.outer(rates, [6, 34]))
    assert result.status.tolist() == [jc.Status.CONVERGED, jc.Status.STALLED]
    assert_allclose(x[0], [5, 5])
    assert result.fun[1] <= quadratic([0.0, 14.0])


@pytest.mark.thorough
def test_optax_sees_the_users_pytree():
    rates = optax.partition({"a": optax.sgd(0.25), "b": optax.sgd(0.5)}, {"a": "a", "b": "b"})
    start = {"a": 1.0, "b": 1.0}
    result = jc.minimize(lambda x: x["a"] ** 2 + x["b"] ** 2, start, method=rates, max_steps=1)
    assert result.x == {"a": 0.5, "b": 0}


@pytest.mark.parametrize(("rate", "period"), [(0.02, 4), (0.3, 300)])
def test_an_optimiser_may_rest_between_updates(rate, period):
    optimiser = optax.MultiSteps(optax.sgd(rate), period)
    result = jc.minimize(lambda x: (x - 1) ** 2, 0.0, method=optimiser, tol=1e-3)
    assert result.success and abs(result.x - 1) < 5e-4


@pytest.mark.parametrize(
    ("name", "optimiser"),
    [
        ("lookahead", optax.lookahead(optax.sgd(0.1), 3, 0.5)),
        ("sophia", optax.contrib.sophia(0.1)),
        ("sam", optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.01))),
    ],
)
def test_an_optimiser_that_cannot_be_run_is_refused_with_the_reason(name, optimiser):
    with pytest.raises(TypeError, match=f"cannot be the `method`: `{name}`"):
        jc.minimize(jnp.square, 1.0, method=optimiser)
