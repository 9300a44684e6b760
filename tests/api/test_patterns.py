"""A sparse pattern is a guess. A wrong one is noticed, and if it was detected it is widened."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxopt_course as jc
from jaxopt_course.linalg.sparse.ldl import Symmetric
from tests.harness import thorough


def by_cond(x):
    """relu(x) for an x whose entries have one sign, in a form that hides the other branch."""
    return lax.cond(x[0] > 0, lambda: x, lambda: jnp.zeros_like(x))


def pairs(ramp):
    return jc.minimize(
        lambda x: jnp.sum((x - 10) ** 2),
        np.zeros(300),
        eq=lambda x: x[0::2] + ramp(x[1::2] - 4) / 10 - 1,
    )


# Beyond the ramp's corner, each pair is on the line u + v/10 = 1.4, at a distance from (10, 10).
LEAST = 150 * (11 - 1.4) ** 2 / 1.01


@pytest.mark.thorough
@pytest.mark.parametrize("ramp", [by_cond, jax.nn.relu])
def test_a_constraint_that_gains_an_entry_far_from_the_start(ramp):
    result = pairs(ramp)
    assert result.success
    assert_allclose(result.fun, LEAST, rtol=1e-9)


@pytest.mark.thorough
def test_under_jit_a_pattern_has_both_branches_of_a_where_or_is_reported():
    result = jax.jit(lambda: pairs(jax.nn.relu))()
    assert result.success
    assert_allclose(result.fun, LEAST, rtol=1e-9)
    hidden = jax.jit(lambda: pairs(lambda x: by_cond(2 * x) / 2))()
    assert hidden.status == jc.Status.STALLED and "pattern" in hidden.message


def upwind(choose):
    def equations(u, v):
        padded = jnp.pad(u, 1)
        return u + v * choose(v > 0, u - padded[:-2], padded[2:] - u) - 1

    return equations


def carried_along(v):
    """With the flow, 1 − u falls by the factor |v|/(1 + |v|) from each cell to the next."""
    return (1 - (abs(v) / (1 + abs(v))) ** np.arange(1, 9))[:: int(np.sign(v))]


def branch(is_first, first, second):
    return lax.cond(is_first, lambda: first, lambda: second)


@pytest.mark.parametrize(
    ("entry", "choose"),
    [thorough(jc.root, jnp.where), (jc.root, branch), thorough(jc.least_squares, branch)],
)
def test_a_float_argument_may_change_the_pattern(entry, choose):
    for v in (-9.0, 9.0):
        result = entry(upwind(choose), np.zeros(8), (v,), sparsity="auto")
        assert result.success
        assert_allclose(result.x, carried_along(v), rtol=1e-9)


@pytest.mark.thorough
def test_a_given_pattern_that_is_wrong_gives_no_success_and_no_derivative():
    def solve(b):
        result = jc.root(lambda x: x + jnp.roll(x, 1) / 10 - b, np.zeros(5), sparsity=np.eye(5))
        return result.x, result

    _, slopes, result = jax.jvp(solve, (np.ones(5),), (np.ones(5),), has_aux=True)
    assert result.status == jc.Status.STALLED and "pattern" in result.message
    assert np.isnan(slopes).all()


@pytest.mark.parametrize("singular", [[1.0, 1, 1], [0.0, 1, 1]])
def test_a_zero_pivot_gives_nan_after_a_sound_factor_too(singular):
    matrix, none = Symmetric(np.array([0, 0, 1]), np.array([0, 1, 1]), 2), np.zeros(2)

    def solve(entries):
        return matrix.solve(np.array(entries), none, none, b=np.ones(2))

    assert_allclose(solve([2.0, 1, 3]), [0.4, 0.2])
    assert np.isnan(solve(singular)).all()
    assert matrix.negative_pivots(np.array(singular), none, none) == -1
    assert_allclose(solve([2.0, 1, 3]), [0.4, 0.2])
