"""The test that every derivative of a solution goes through, on roots that are known on paper."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_course as jc
from jaxopt_course.roots.conditions import ZeroResiduals
from jaxopt_course.verdict.regularity import is_regular
from tests.harness import pick

pytestmark = pytest.mark.xdist_group("regularity")

# Each has a root at (1, 0).
SYSTEMS = {
    "simple": lambda u, v: (u**3 + v - 1, u + 2 * v - 1),
    "in wild units": lambda u, v: (1e9 * (u - 1) + 1e-3 * v, 1e-12 * jnp.sin(v)),
    "noisy": lambda u, v: ((u + 1e6) - (1e6 + 1), jnp.exp(v) - 1),
    "double": lambda u, v: ((u - 1) ** 2, v),
    "triple at zero": lambda u, v: (u - 1, v**3),
}


@jax.jit
def holds(x, index):
    def equations(x, index):
        return pick([lambda x, f=f: jnp.stack(f(*x)) for f in SYSTEMS.values()], index, x)

    problem, conditions = jc.root.prepare(equations, x, (index,)).problem, ZeroResiduals()
    return is_regular(conditions, problem, x, conditions.linearize(problem, x)[1])


@pytest.mark.parametrize("name", SYSTEMS)
def test_only_a_simple_root_is_regular_even_from_a_little_way_off(name):
    x, index = np.array([1 + 1e-10, 1e-12]), np.array(list(SYSTEMS).index(name))
    assert holds(x, index) == (name in ("simple", "in wild units", "noisy"))
