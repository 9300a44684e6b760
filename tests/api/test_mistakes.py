"""A mistake in the call raises at once, and names the cause and the mend."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_course as jc


def squares(x):
    return jnp.sum(x**2)


@pytest.mark.parametrize(
    ("fun", "error", "words"),
    [
        (lambda x: x**2, ValueError, r"scalar.*shape \(2,\).*least_squares"),
        (lambda x: (squares(x), x), TypeError, "has_aux=True"),
        (lambda x: None, TypeError, "one number"),
        (lambda x: 1j * squares(x), TypeError, "real number"),
        (lambda x: np.sum(np.exp(x)), TypeError, "NumPy.*jax.numpy"),
        (lambda x: x[0] if x[0] > 0 else -x[0], TypeError, "`if`.*jnp.where"),
        (lambda x: math.exp(x[0]), TypeError, "`math`.*jax.numpy"),
        (lambda x: x[x > 0].sum(), TypeError, "mask.*jnp.where"),
        (lambda x: x[0] + x[2], IndexError, "index 2 .* length 2"),
        (jax.jit(lambda x: jnp.outer(x, x)[:, -3].sum()), IndexError, "index -3 .* length 2"),
        (lambda x: x[0, 1], IndexError, r"unknowns have shape \(2,\)"),
        (3.0, TypeError, "`fun` must be a function"),
    ],
)
def test_a_bad_cost(fun, error, words):
    with pytest.raises(error, match=words):
        jc.minimize(fun, [1.0, 2.0])


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"jac": jax.grad(squares)}, "`jac`.*JAX supplies"),
        ({"maxiter": 5}, "`maxiter`.*`max_steps`"),
        ({"args": [1.0, 2.0]}, "list in `args`.*tuple"),
    ],
)
def test_a_habit_from_scipy_is_answered_with_the_spelling_here(given, words):
    with pytest.raises(TypeError, match=f"(?s){words}"):
        jc.minimize(lambda x, a, b: squares(a * x - b), [1.0, 2.0], **given)


def test_indices_that_are_in_range_or_clamped_on_purpose_pass():
    def cost(x):
        chosen = x[jnp.where(x[0] < 100, 0, 5)] + x[jax.lax.select(x[0] < 100, 0, 5)]
        return squares(x - 1) + 0 * (chosen + x[-2] + x.at[7].get(mode="clip"))

    assert jc.classify(cost, [1.0, 1.0]).kind == jc.PointKind.MINIMUM


def test_data_that_float32_cannot_resolve_is_refused():
    def begin(x, y):
        return jc.start(jc.curve_fit, lambda x, a: a * jnp.mean(x), x, y, [0])

    steps = np.arange(30.0)
    with jax.enable_x64(False):
        for x, y, name in [
            (1.7e9 + steps, steps, "xdata"),
            (np.stack([1e9 * steps, 1.7e9 + steps]), steps, "xdata"),
            (steps, 1 + 1e-8 * steps, "ydata"),
        ]:
            with pytest.raises(ValueError, match=f"`{name}`.*offset.*jax_enable_x64"):
                begin(x, y)
        begin(1.7e9 + 1e5 * steps, 0.3 + 1e-17 * steps)
    begin(1.7e9 + steps, steps)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"method": "bgfs"}, ValueError, "Did you mean 'bfgs'"),
        ({"method": "lm"}, ValueError, "Unknown `method`"),
        ({"method": "COBYLA"}, ValueError, "use 'interior-point'"),
        ({"ineq": [squares, squares]}, TypeError, "return a list"),
        ({"ineq": lambda x, a: x}, TypeError, r"ineq\(x, \*args\)"),
        ({"method": jc.BFGS}, TypeError, r"BFGS\(\)"),
        ({"method": jc.Backtracking()}, TypeError, "`method` must be"),
        ({"method": jc.GaussNewton()}, ValueError, "is for `least_squares`"),
        ({"method": jc.NelderMead(initial_simplex=np.eye(2))}, ValueError, r"shape \(3, 2\)"),
        ({"tol": -1}, ValueError, "`tol` must be above 0"),
        ({"tol": np.nan}, ValueError, "`tol`"),
        ({"tol": "tight"}, TypeError, "`tol` must be a number"),
        ({"max_steps": -1}, ValueError, "`max_steps` must be at least 0"),
        ({"max_steps": 2.5}, TypeError, "`max_steps`"),
        ({"history": 10}, TypeError, "`history` must be True or False"),
        ({"history": True, "max_steps": 10**9}, ValueError, "5,000,000,005 numbers.*limit"),
        ({"has_aux": True}, TypeError, "must return a pair"),
        ({"x0": []}, ValueError, "`x0` is empty"),
        ({"x0": "1"}, TypeError, "`x0` must hold only numbers"),
        ({"x0": [[1, 2], [3]]}, ValueError, "unequal lengths"),
    ],
)
def test_a_bad_argument(options, error, words):
    with pytest.raises(error, match=words):
        jc.minimize(squares, **{"x0": [1.0, 2.0]} | options)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: jc.FixedStep(0), "`size`"),
        (lambda: jc.Backtracking(shrink=1), "`shrink`.*below 1"),
        (lambda: jc.StrongWolfe(sufficient_decrease=0.5, curvature=0.4), "larger than"),
        (lambda: jc.BFGS(line_search="wolfe"), r"jc.StrongWolfe\(\)"),
        (lambda: jc.LBFGS(memory=0), "`memory`"),
        (lambda: jc.CG(beta="polak"), "'polak-ribiere'"),
        (lambda: jc.Newton(damped=False, line_search=jc.Exact()), "no `line_search`"),
        (lambda: jc.least_squares(jnp.sin, 1.0, method=jc.BFGS()), "is for `minimize`"),
        (lambda: jc.least_squares(lambda x: [], 1.0), "at least one number"),
        (lambda: jc.start(squares, 1.0), r"jc.start\(jc.minimize"),
        (lambda: jc.minimize_scalar(squares, [1.0, 2.0]), "one real unknown"),
        (lambda: jc.minimize_scalar(squares, bounds=(2, 1)), "lower ≤ upper"),
        (lambda: jc.minimize(squares, 1.0, method="cg", bounds=(0, 1)), "'cg'.*'l-bfgs-b'"),
        (lambda: jc.minimize(squares, 1.0, method="bfgs", eq=squares), "'interior-point'"),
        (lambda: jc.minimize(squares, 1.0, method="equality-newton", ineq=squares), "no `ineq`"),
        (lambda: jc.minimize(squares, 1.0, ineq=lambda x: x > 0), "not the comparison"),
        (lambda: jc.minimize(squares, 1.0, eq=[{"type": "eq"}]), "`eq` must be a function"),
        (lambda: jc.minimize(squares, np.ones(3 * 10**6), eq=squares), "too large"),
        (lambda: jc.linprog([1, 2], [[1, 2, 3]], [1]), r"`A_ub` has shape \(1, 3\)"),
        (lambda: jc.linprog([1, 2], b_eq=[1]), "`A_eq` is missing"),
        (lambda: jc.linprog([1], integrality=2), "`integrality`"),
        (lambda: jc.linprog([1], integrality=1, method="interior-point"), "'simplex'"),
        (lambda: jc.linprog(np.ones(10**6)), "the limit is 5,000"),
        (lambda: jc.Cubic(fit="quartic"), "'quadratic'"),
        (lambda: jc.root(jnp.sin), "needs a start"),
        (lambda: jc.root(jnp.sin, 1.0, method="bisection"), "bounds="),
        (lambda: jc.root(jnp.sin, 1.0, bounds=(0, None), method="brent"), "finite"),
        (lambda: jc.root(jnp.sin, [1.0, 2.0], method="secant"), "broyden"),
        (lambda: jc.root(jnp.sum, [1.0, 2.0]), "one equation for each"),
        (lambda: jc.root(jnp.sin, np.ones(10**6), method="broyden"), "matrix-free"),
        (lambda: jc.solve_linear(np.ones((3, 2)), np.ones(3)), "least_squares"),
        (lambda: jc.solve_linear(jnp.sum, np.ones(3)), "must return 3"),
        (lambda: jc.solve_linear(np.eye(3), np.ones(3), np.ones(2)), "`x0`"),
        (lambda: jc.check_convexity(squares, [(0, None)]), "finite"),
        (lambda: jc.classify(squares, np.ones(10**6)), "limit"),
    ],
)
def test_a_bad_setting(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        make()


@pytest.mark.parametrize(
    ("method", "instead"), [("Newton", "newton-cg"), ("BFGS", "l-bfgs"), ("Nelder_Mead", "l-bfgs")]
)
def test_a_dense_method_refuses_a_million_unknowns(method, instead):
    with pytest.raises(ValueError, match=f"1,000,000.*{instead}"):
        jc.minimize(squares, np.zeros(10**6), method=method)


@pytest.mark.parametrize(
    "entry",
    [
        *(jc.root, jc.fixed_point, jc.least_squares, jc.minimize, jc.minimize_scalar),
        lambda *arguments: jc.least_squares(*arguments, loss="huber"),
    ],
)
def test_a_comparison_is_no_residual_and_no_cost(entry):
    with pytest.raises(TypeError, match="not the comparison"):
        entry(lambda x: x**2 == 2, 1.0)
