"""JAX's debugging modes and context managers leave a solve as it is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_course as jc
from jaxopt_course.tracing.host import call_host
from tests.harness import as_a_user, each, named

DOTTIE = 0.7390851332151607  # The fixed point of the cosine.


@pytest.mark.thorough
def test_without_jit():
    with jax.disable_jit():
        assert_allclose(jc.fixed_point(jnp.cos, 1.0).x, DOTTIE)
        assert_allclose(jc.minimize(lambda x: (x - 3) ** 2 / 2, 0.0, penalty=jc.L1(1.0)).x, 2)


@each(named("bfgs", "levenberg-marquardt", "root-newton", "linprog-simplex"), usually=())
def test_other_families_without_jit(solver):
    with jax.disable_jit():
        assert_allclose(solver.reciprocal(0.5, 2.0, 1.25).x, 0.4)


@pytest.mark.thorough
def test_a_batch_leaks_no_tracer():
    with jax.checking_leaks():
        solve = jax.vmap(lambda a: jc.minimize(lambda x: jnp.cosh(x - a), 0.0).x)
        assert_allclose(solve(np.array([1.0, 2.0])), [1, 2])


def test_the_unused_rows_of_a_history_are_no_error_under_debug_nans():
    with jax.debug_nans():
        result = jc.minimize(lambda x: jnp.cosh(x - 1), 0.0, history=True, max_steps=50)
    assert result.success and np.isnan(result.history.fun[-1])


@pytest.mark.parametrize("value", [np.pi, np.float32(2.5), 2**40 + 1, np.pi + 1j / 3, True])
def test_the_host_gets_arrays_as_they_are(value):
    seen = []
    sent = {"one": np.asarray(value), "table": np.full((2, 3), value), "none": np.full(0, value)}
    answer = jax.jit(lambda sent: call_host(lambda got: seen.append(got) or 1 / 3, 0.0, sent))(sent)
    assert answer == 1 / 3
    jax.tree.map(lambda *both: np.testing.assert_array_equal(*both, strict=True), seen[0], sent)


IN_A_CONTEXT = """
import jax, jax.numpy as jnp, numpy as np
import jaxopt_course as jc

def chain(x):
    return 3 * x - jnp.roll(x, 1) - 2 / 3

steps = []
with jax.enable_x64():
    found = jc.root(chain, np.zeros(300), sparsity="auto", method="newton", callback=steps.append)
    fit = jc.least_squares(chain, np.zeros(300), sparsity="auto")
for x in (found.x, fit.x, steps[-1].x):
    np.testing.assert_allclose(x, 1 / 3, rtol=1e-13)
"""


@pytest.mark.thorough
def test_host_calls_keep_float64_that_holds_only_in_a_context():
    as_a_user("-c", IN_A_CONTEXT)
