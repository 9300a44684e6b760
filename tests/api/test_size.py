"""Large problems are solved, and differentiated, without a matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_course as jc


@pytest.mark.thorough
@pytest.mark.parametrize("method", [None, "cg", "newton-cg"])
def test_a_million_unknowns_in_linear_memory(method):
    n = 10**6
    weights = np.linspace(1, 2, n)

    def total(theta):
        def cost(x):
            return jnp.sum(weights * (x - theta) ** 2) + jnp.sum(jnp.diff(x - theta) ** 4)

        result = jc.minimize(cost, jnp.zeros(n), method=method, tol=1e-6)
        return jnp.sum(result.x), result

    theta = np.linspace(0, 1, n)
    program = jax.jit(jax.grad(total, has_aux=True)).lower(theta).compile()
    gradient, result = program(theta)
    assert result.success
    assert np.max(np.abs(result.x - theta)) < 1e-6
    assert_allclose(gradient, 1, rtol=1e-8)
    assert program.memory_analysis().temp_size_in_bytes < 100 * 8 * n


@pytest.mark.thorough
def test_a_large_saddle_is_left_by_products_alone():
    def cost(x):
        return jnp.sum(jnp.linspace(1, 5, 499) * x[1:] ** 2) + jnp.cos(x[0])

    result = jc.minimize(cost, np.zeros(500))
    assert result.success
    assert_allclose(result.fun, -1)
