"""Properties that hold on random problems."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.harness import EVERY, NATIVE, each

USUALLY = ("bfgs",)
seeds = st.integers(0, 2**32 - 1)


def residuals(x, b, matrix, bend, scale, offset):
    """Linear if `bend` is zero. The last entry adds a constant to the cost."""
    linear = matrix @ x - b
    return scale * jnp.append(linear + bend * jnp.tanh(linear), offset)


@functools.cache
def solve_and_differentiate(solver):
    """One compiled program for all the properties: the result, and dx/db along a tangent."""

    def run(x0, b, *rest, tangent, max_steps):
        def solve(b):
            result = solver.fit(residuals, x0, (b, *rest), max_steps=max_steps)
            return result.x, result

        return jax.jvp(solve, (b,), (tangent,), has_aux=True)[:0:-1]

    return jax.jit(run)


class Problem:
    def __init__(self, solver, seed, bend=0.0):
        generator = np.random.default_rng(seed)
        left, _, right = np.linalg.svd(generator.normal(size=(5, 3)), full_matrices=False)
        self.matrix = left @ np.diag(10 ** generator.uniform(0, 1.5, 3)) @ right
        self.x0, self.b, self.tangent = (generator.normal(size=n) for n in (3, 5, 5))
        self.solver, self.bend = solver, bend

    def solve(self, scale=1.0, offset=0.0, nudge=0.0, order=(0, 1, 2), max_steps=100_000):
        b, matrix = self.b + nudge * self.tangent, self.matrix[:, order]
        return solve_and_differentiate(self.solver)(
            *(self.x0[list(order)], b, matrix, self.bend, scale, offset),
            tangent=self.tangent,
            max_steps=max_steps,
        )


def tolerance(solver):
    return 1e-6 if solver.name == "nelder-mead" else 1e-11


@each(NATIVE, USUALLY)
@given(seed=seeds)
def test_convex_quadratics_reach_the_closed_form(solver, seed):
    problem = Problem(solver, seed)
    result, dx = problem.solve()
    inverse = np.linalg.pinv(problem.matrix)
    assert result.success
    assert_allclose(result.x, inverse @ problem.b, atol=tolerance(solver))
    assert_allclose(dx, inverse @ problem.tangent, atol=1e-11)


@each(NATIVE, USUALLY)
@given(
    seed=seeds, power=st.floats(-10, 10), offset=st.floats(0, 10), order=st.permutations(range(3))
)
def test_scaling_shifting_and_permuting_leave_the_answer(solver, seed, power, offset, order):
    problem = Problem(solver, seed, bend=0.1)
    plain, _ = problem.solve()
    changed, _ = problem.solve(10.0**power, offset, order=order)
    assert plain.success and changed.success
    assert_allclose(changed.x, np.asarray(plain.x)[order], atol=tolerance(solver))


@each(NATIVE, USUALLY)
@given(seed=seeds)
def test_implicit_derivatives_equal_finite_differences(solver, seed):
    problem, h = Problem(solver, seed, bend=0.1), 1e-3
    difference = (problem.solve(nudge=h)[0].x - problem.solve(nudge=-h)[0].x) / (2 * h)
    assert_allclose(problem.solve()[1], difference, atol=1e-5 + tolerance(solver) / 10 / h)


@each(EVERY, USUALLY)
@given(seed=seeds, bend=st.floats(-3, 3), max_steps=st.integers(1, 40))
def test_no_end_is_above_the_start_and_no_failure_has_a_derivative(solver, seed, bend, max_steps):
    problem = Problem(solver, seed, bend)
    result, dx = problem.solve(max_steps=max_steps)
    assert result.fun <= problem.solve(max_steps=0)[0].fun
    assert result.success or np.isnan(dx).all()
