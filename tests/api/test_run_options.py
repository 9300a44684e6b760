"""The run options mean the same in every entry point. One solve of each takes them all at once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_course as jc

TOL, MAX_STEPS = 1e-7, 200


def cost(x, a):
    return jnp.cosh(x - a), 2 * x


def residual(x, a):
    return jnp.sinh(x - a), 2 * x


def halfway(x, a):
    return (x + a) / 2, 2 * x


def level(t, x):
    return jnp.exp(x - 3) + 0 * t, 2 * x


# Each has the answer 3. A function's `aux` is twice its x.
CALLS = {
    "minimize": lambda **given: jc.minimize(cost, 1.0, (3.0,), method="newton", **given),
    "minimize_scalar": lambda **given: jc.minimize_scalar(
        cost, 1.0, (3.0,), method="cubic", **given
    ),
    "least_squares": lambda **given: jc.least_squares(residual, 1.0, (3.0,), **given),
    "curve_fit": lambda **given: jc.curve_fit(level, [0, 1], [0.5, 1.5], 1.0, method="lm", **given),
    "root": lambda **given: jc.root(residual, 1.0, (3.0,), method="secant", **given),
    "fixed_point": lambda **given: jc.fixed_point(
        halfway, 1.0, (3.0,), method="iteration", **given
    ),
    "multistart": lambda **given: jc.multistart(cost, [1.0], (3.0,), method="newton", **given),
    "minimize_global": lambda **given: jc.minimize_global(
        cost, (0, 5), (3.0,), method=jc.Grid(points=9), key=1, **given
    ),
    "solve_linear": lambda has_aux, **given: jc.solve_linear([[2.0]], [6.0], [1.0], **given),
    "linprog": lambda has_aux, **given: jc.linprog([-1], [[2]], [6], **given),
    "quadprog": lambda has_aux, **given: jc.quadprog(
        np.eye(2), [-9, -9], [[2, 0]], [6], [[1, -1]], [0], (0, 5), **given
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_all_the_run_options_at_once(name, capsys):
    steps = []
    watching = {"history": True, "callback": steps.append, "progress": True, "max_seconds": 1e6}
    result = CALLS[name](tol=TOL, max_steps=MAX_STEPS, has_aux=True, **watching)
    jax.effects_barrier()
    assert result.success and result.optimality <= TOL
    assert_allclose(result.x, 3, rtol=1e-6)
    if name not in ("solve_linear", "linprog", "quadprog"):
        assert_allclose(result.aux, 2 * result.x)
    assert len(result.history.fun) == MAX_STEPS + 1
    assert result.history.fun[result.nit] == result.fun
    assert [step.nit for step in steps] == list(np.arange(result.nit) + 1) != []
    assert "optimality" in capsys.readouterr().err
