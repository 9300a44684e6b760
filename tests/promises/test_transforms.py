"""Every solve composes with jit, vmap and differentiation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_course as jc
from tests.harness import SAMPLE, each


def bowl(x, a, b):
    return jnp.stack([jnp.sinh(x[0] - a), x[1] - b * x[0]])


@each(SAMPLE, usually=("bfgs",))
def test_nested_batches_equal_the_loop_and_lose_only_a_bad_start(solver, capfd):
    def solve(x0, a, b):
        return solver.fit(lambda x, a: bowl(x, a, b), x0, (a,))

    generator = np.random.default_rng(0)
    starts, a = generator.uniform(-1, 1, (503, 2)), generator.uniform(1, 2, 503)
    starts[7] = np.nan
    b = np.array([0.5, -2.0])
    batch = jax.jit(jax.vmap(jax.vmap(solve, (0, 0, None)), (None, None, 0)))(starts, a, b)

    good = np.arange(503) != 7
    expected = np.where(good, jc.Status.CONVERGED, jc.Status.NOT_FINITE)
    assert_array_equal(batch.status, [expected, expected])
    assert (batch.status == jc.Status.CONVERGED).sum() == batch.success.sum() == 1004
    assert_allclose(batch.x[:, good, 1], np.outer(b, a[good]), rtol=1e-9)
    assert capfd.readouterr() == ("", "")
    for i in (0, 8, 502):
        single = solver.fit(bowl, starts[i], (a[i], b[1]))
        assert_allclose(batch.x[1, i], single.x, rtol=1e-9)


@each(SAMPLE, usually=("bfgs",))
def test_x_fun_and_aux_have_first_and_second_derivatives(solver):
    """(x − 1)²/2 + θx²/2 is least at x = 1/(1 + θ), where it is θ/(2 + 2θ)."""

    def outputs(theta):
        def residuals(x):
            return jnp.stack([x - 1, jnp.sqrt(theta) * x]), theta * x**2

        result = solver.fit(residuals, 0.0, has_aux=True)
        return (jnp.stack([result.x, result.fun, result.aux]),) * 2

    differentiate = jax.jacrev(outputs, has_aux=True)
    (first, value), (second, forward) = jax.jit(lambda t: jax.jvp(differentiate, (t,), (1.0,)))(1.0)
    assert_allclose(value, [0.5, 0.25, 0.25], atol=1e-7)
    assert_allclose([first, forward], [[-0.25, 0.125, 0]] * 2, atol=1e-7)
    assert_allclose(second, [0.25, -0.125, -0.125], atol=1e-7)


@jax.custom_vjp
def reverse_only_exp(x):
    return jnp.exp(x)


reverse_only_exp.defvjp(lambda x: (reverse_only_exp(x),) * 2, lambda y, cotangent: (y * cotangent,))


def forward_only_exp(x):
    def add_term(carry):
        total, term, k = carry
        return total + term, term * x / k, k + 1

    return lax.while_loop(lambda c: c[2] < 60, add_term, (0 * x, 1 + 0 * x, 1.0))[0]


def check_logarithm(solver, exp):
    def logarithm(y):
        return solver.fit(lambda x: exp(x) - y, 0.0).x

    assert_allclose(jax.jit(jax.value_and_grad(logarithm))(2.0), [np.log(2), 0.5], rtol=1e-7)


@pytest.mark.thorough
@each(SAMPLE)
def test_cost_with_only_a_reverse_rule(solver):
    check_logarithm(solver, reverse_only_exp)


@pytest.mark.thorough
@each(SAMPLE)
def test_cost_with_a_while_loop(solver):
    check_logarithm(solver, forward_only_exp)
