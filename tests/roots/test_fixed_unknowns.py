import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_course as jc


def gas(state):
    return (state["p"] + 3 / state["v"] ** 2) * (3 * state["v"] - 1) - 8 * state["t"]


@pytest.mark.thorough
def test_one_free_unknown_is_bracketed_and_follows_the_fixed_ones():
    def temperature(p):
        start, bounds = {"p": p, "v": 2.0, "t": 1.0}, {"t": (0, 50), "p": (0, 9)}
        result = jc.root(gas, start, fixed=["p", "v"], bounds=bounds, method="brent")
        return result.x["t"], result

    slopes, batch = jax.vmap(jax.grad(temperature, has_aux=True))(np.array([2.0, 10.0]))
    assert batch.status.tolist() == [jc.Status.CONVERGED, jc.Status.INFEASIBLE]
    assert_allclose([batch.x[name][0] for name in "pvt"], [2, 2, 2.75 * 5 / 8])
    assert_allclose(slopes, [5 / 8, np.nan])


@pytest.mark.thorough
@pytest.mark.parametrize("sparsity", ["auto", sum(np.eye(8, 10, k) for k in range(3))])
def test_a_pattern_has_a_column_for_each_unknown_fixed_or_not(sparsity):
    start, ends = np.r_[1.0, np.zeros(8), 10], np.arange(10) % 9 == 0
    result = jc.root(
        lambda x: jnp.diff(x, 2), start, fixed=ends, sparsity=sparsity, method="newton"
    )
    assert result.success
    assert_allclose(result.x, np.arange(1, 11))


@pytest.mark.parametrize(
    ("start", "fixed", "words"),
    [
        ([1, 2], [True, False], "each of the 1 real unknowns that are not `fixed`.*least_squares"),
        ([1, 2], True, "nothing to solve"),
        (None, True, "`x0`, which is missing"),
    ],
)
def test_mistakes(start, fixed, words):
    with pytest.raises(ValueError, match=words):
        jc.root(jnp.sin, start, fixed=fixed)
