"""A user's own method, and strict JAX settings."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import jaxopt_course as jc
from tests.harness import ALL, NATIVE, each, thorough


@dataclass(frozen=True)
class Halving(jc.Method):
    """Gradient descent that halves its rate whenever the cost would rise."""

    rate: float

    def init(self, problem, start):
        return jc.State(start, start.x - self.rate * start.gradient, memory=self.rate)

    def step(self, problem, state, trial):
        accepted = trial.value < state.point.value
        point = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), trial, state.point)
        rate = jnp.where(accepted, state.memory, state.memory / 2)
        return jc.State(point, point.x - rate * point.gradient, accepted, rate)


def test_a_users_method_is_batched_and_differentiated_like_any_other():
    def solve(centre, rate):
        return jc.minimize(lambda x: jnp.cosh(x - 3 * centre), 0.0, method=Halving(rate)).x

    x, dx = jax.vmap(jax.value_and_grad(solve))(jnp.array([1.0, 2.0]), jnp.array([0.3, 5.0]))
    assert_allclose([x, dx], [[3, 6], [3, 3]])


@each(NATIVE, usually=("levenberg-marquardt",))
@pytest.mark.parametrize("size", [thorough(2), 200])
def test_no_method_promotes_a_dtype_or_leaks_a_tracer(solver, size):
    def total(centre):
        return solver.fit(lambda x: x - centre, jnp.zeros(size, jnp.float32)).x.sum()

    with jax.numpy_dtype_promotion("strict"), jax.checking_leaks():
        gradient = jax.eval_shape(jax.grad(total), jnp.float32(1))
    assert gradient.dtype == jnp.float32


@each(ALL, usually=("adam", "interior-point", "linprog-simplex", "quadprog-interior-point"))
def test_strict_promotion_applies_to_the_users_function_alone(solver):
    with jax.numpy_dtype_promotion("strict"):
        jax.eval_shape(jax.grad(lambda b: solver.reciprocal(1.0, 2.0, b).x.sum()), 1.0)
        with pytest.raises(ValueError, match="strict"):
            jc.minimize(lambda x: x + jnp.float32(1), jnp.float64(1))
