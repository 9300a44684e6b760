import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxopt_course as jc

MCKINNON_SIMPLEX = [[0, 0], [1, 1], [(1 + 33**0.5) / 8, (1 - 33**0.5) / 8]]


def mckinnon(x, tau, theta, phi):
    return theta * jnp.where(x[0] <= 0, phi, 1) * jnp.abs(x[0]) ** tau + x[1] + x[1] ** 2


@pytest.mark.parametrize("constants", [(1.0, 15.0, 10.0), (2.0, 6.0, 60.0), (3.0, 6.0, 400.0)])
@pytest.mark.xdist_group("mckinnon")
def test_mckinnons_function_fools_the_plain_method_but_not_this_one(constants):
    options = {"initial_simplex": MCKINNON_SIMPLEX}
    plain = scipy.optimize.minimize(
        jax.jit(mckinnon), [0, 0], constants, method="Nelder-Mead", options=options
    )
    assert plain.success and plain.fun == 0

    result = jc.minimize(mckinnon, [0, 0], constants, method=jc.NelderMead(**options))
    assert result.success
    assert_allclose(result.fun, -0.25, atol=1e-12)


def test_the_best_points_are_those_of_scipys_adaptive_method():
    start, seen = np.array([-1.2, 1, 0.5, 2, -0.3]), []
    simplex = np.vstack([start, start + 0.1 * np.diag(np.abs(start))])

    def recorded(x):
        seen.append(scipy.optimize.rosen(x))
        return seen[-1]

    options = {"adaptive": True, "initial_simplex": simplex, "maxfev": 300}
    scipy.optimize.minimize(recorded, start, method="Nelder-Mead", options=options)
    expected = np.unique(np.minimum.accumulate(seen))[::-1]
    result = jc.minimize(jc.problems.rosenbrock, start, method="nelder-mead", history=True)
    assert_allclose(result.history.fun[: len(expected)], expected, rtol=1e-9)


def test_a_cost_with_kinks_and_no_derivative_rule():
    def cost(x):
        scalar = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(lambda x: np.abs(np.asarray(x) - [1, 2, 3]).sum(), scalar, x)

    result = jc.minimize(cost, [0, 0, 0], method="nelder-mead")
    assert result.success
    assert_allclose(result.x, [1, 2, 3], atol=1e-10)
