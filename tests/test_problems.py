import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_course as jc

# The published cost at each usual start, or the one worked out by hand.
AT_START = {
    "beale": 14.203125,
    "chain": np.sum(np.logspace(0, 3, 10)) / 2,
    "helical_valley": 2500,
    "himmelblau": 106,
    "powell_singular": 215,
    "quadratic": -112,
    "rosenbrock": 24.2,
    "wood": 19192,
}


@pytest.mark.parametrize("name", sorted(set(jc.problems.__all__) - {"Problem"}))
def test_starts_and_minima(name):
    problem = getattr(jc.problems, name)
    points = np.vstack([problem.start, problem.minimizers])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(problem)))(points)
    assert_allclose(values[0], AT_START[name])
    assert_allclose(values[1:], problem.minimum, atol=1e-12)
    assert_allclose(gradients[1:], 0, atol=1e-12)
    if problem.residuals:
        assert_allclose(np.sum(jax.jit(problem.residuals)(problem.start) ** 2), AT_START[name])
