import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxopt_course as jc
from tests.harness import thorough

N = 9_999


def bratu(u, strength):
    return jnp.diff(jnp.pad(u, 1), 2) + strength * jnp.exp(u) / (N + 1) ** 2


def middle(strength):
    """The closed form is u(½) = 2·log cosh(θ/4), where θ = √(2·strength)·cosh(θ/4)."""
    theta = scipy.optimize.brentq(lambda t: t - (2 * strength) ** 0.5 * np.cosh(t / 4), 0, 4.7)
    return 2 * np.log(np.cosh(theta / 4))


@pytest.mark.parametrize("method", [None, thorough("dogleg")])
def test_a_fine_grid_takes_a_few_steps(method):
    result = jc.root(bratu, np.zeros(N), 3.0, sparsity="auto", method=method)
    assert result.success and result.nit < 12
    assert_allclose(result.x[N // 2], middle(3), rtol=1e-7)


@pytest.mark.thorough
def test_a_batch_of_derivatives():
    def solve(strength):
        return jc.root(bratu, np.zeros(N), strength, sparsity="auto", method="newton").x[N // 2]

    strengths = np.array([1.0, 3.0])
    expected = [(middle(s + 1e-5) - middle(s - 1e-5)) / 2e-5 for s in strengths]
    assert_allclose(jax.vmap(jax.grad(solve))(strengths), expected, rtol=1e-5)


def test_other_methods_refuse_a_pattern():
    with pytest.raises(ValueError, match="'newton' and 'dogleg'"):
        jc.root(bratu, np.zeros(N), 3.0, sparsity="auto", method="broyden")
