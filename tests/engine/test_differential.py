"""The fast paths agree with plain JAX, in a child process with the compiler's default settings."""

import pytest

from benchmarks import differential
from tests.harness import as_a_user

LOOPS = """
import jax, numpy as np
from jax import lax
import jaxopt_course as jc

def powers(p):
    return lax.fori_loop(0, 2, lambda i, z: z * p, np.array([2.0, 1.0]))

def solve(x0):
    fit = jc.least_squares(lambda p: powers(p) - 3, x0)
    root = jc.root(lambda p: powers(p)[0] - 3.6, x0)
    least = jc.minimize(lambda p: ((p - 1.8**0.5) ** 2, powers(p)), x0, has_aux=True)
    return fit.x, root.x, least.x, least.aux[1] ** 0.5

np.testing.assert_allclose(jax.jit(jax.vmap(solve))(np.ones(2, "f")), 1.8**0.5, 1e-5)
np.testing.assert_allclose(jc.least_squares(lambda p: powers(p) - 3, 1.0).x, 1.8**0.5, 1e-5)
"""


@pytest.mark.thorough
@pytest.mark.parametrize(("first", "count"), [(1, 4), (5, 70)])
def test_random_costs(first, count):
    outcomes = differential.run(first, count, whole_every=25)
    assert list(outcomes.values()) == ["ok"] * count


@pytest.mark.thorough
def test_a_loop_that_starts_from_a_constant_does_not_end_the_process():
    as_a_user("-c", LOOPS)
