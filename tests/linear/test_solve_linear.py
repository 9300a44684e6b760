import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse
from numpy.testing import assert_allclose

import jaxopt_course as jc
from tests.harness import LINEAR, both_precisions, each, status


def with_spectrum(eigenvalues, seed=0):
    axes = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(eigenvalues),) * 2))[0]
    matrix = axes * eigenvalues @ axes.T
    return (matrix + matrix.T) / 2


A = with_spectrum(np.linspace(1, 30, 8))
B = np.cos(np.arange(8.0))
USUALLY = ("linear-cg",)


def solve(solver, matrix, b, dtype=np.float64, **options):
    return jc.solve_linear(matrix.astype(dtype), b.astype(dtype), method=solver.method, **options)


@each(LINEAR, USUALLY)
@both_precisions(np.float32)
def test_any_scale_of_a_and_b(solver, dtype):
    for of_a, of_b in [(1, 1), (1, 1e-25), (1, 1e30), (1e-15, 1), (1e15, 1), (1, 0)]:
        result = solve(solver, of_a * A, of_b * B, dtype)
        expected = np.linalg.solve(A, B) * of_b / of_a
        assert result.success and result.x.dtype == dtype, (of_a, of_b, result)
        assert_allclose(result.x, expected, atol=300 * np.finfo(dtype).eps * abs(expected).max())
        assert_allclose(
            result.optimality, np.linalg.norm(np.float64(result.residuals)), atol=1e-5 * of_b
        )


@each(LINEAR, USUALLY)
def test_steps_products_and_the_true_residual(solver):
    result = solve(solver, A, B, max_steps=3)
    assert status(result) == jc.Status.MAX_STEPS and result.nit == 3
    assert solve(solver, A, B, max_steps=5).nfev == result.nfev + 2
    assert_allclose(result.residuals, B - A @ result.x, atol=1e-14)
    assert_allclose(result.fun, result.x @ (A @ result.x / 2 - B))
    if solver.method != "steepest-descent":
        assert_allclose(solve(solver, A, B, max_steps=8).x, np.linalg.solve(A, B), atol=1e-10)


@each(LINEAR, USUALLY)
@both_precisions(np.float32)
def test_semi_definite_and_badly_scaled(solver, dtype):
    for seed in range(20):
        matrix = with_spectrum([0, 0, 0, 1, 2, 3, 5, 9], seed)
        result = solve(solver, matrix, matrix @ B, dtype)
        assert result.success, (seed, result)
        assert abs(matrix @ (result.x - B)).max() < 1e3 * np.finfo(dtype).eps * max(abs(result.x))
        assert not solve(solver, matrix, B, dtype).success
    if solver.method != "steepest-descent":
        diagonal = np.logspace(-4, 4, 8)
        result = solve(solver, np.diag(diagonal), B, dtype)
        assert result.success
        assert_allclose(result.x, B / diagonal, rtol=1e3 * np.finfo(dtype).eps)


@each(LINEAR, USUALLY)
@both_precisions(np.float32)
def test_a_wrong_kind_of_matrix_is_reported(solver, dtype):
    for matrix in (-A, with_spectrum([-3, 1, 2, 3, 4, 5, 6, 7]), A + np.eye(8, k=1)):
        assert status(solve(solver, matrix, B, dtype)) == jc.Status.NOT_POSITIVE_DEFINITE
    assert "symmetric" in solve(solver, A + np.eye(8, k=1), B, dtype).message
    assert status(solve(solver, A * np.nan, B, dtype)) == jc.Status.NOT_FINITE
    assert not solve(solver, 0 * A, B, dtype).success


@pytest.mark.parametrize(
    "form",
    [
        scipy.sparse.csr_array,
        sparse.BCOO.fromdense,
        sparse.BCSR.fromdense,
        lambda m: lambda v: m @ v,
    ],
)
def test_forms_of_the_matrix_and_of_the_preconditioner(form):
    result = jc.solve_linear(form(A), B, preconditioner=form(np.linalg.inv(A)), tol=1e-10)
    assert result.success and result.nit == 1
    assert_allclose(result.x, np.linalg.solve(A, B))


def test_hermitian_matrices_with_several_right_hand_sides():
    matrix, b = np.array([[3, 1j], [-1j, 2]]), np.array([[1, 0, 2], [0, 1, 5]])
    assert_allclose(jc.solve_linear(matrix, b, np.ones((2, 3))).x, np.linalg.solve(matrix, b))


def test_gradients_at_any_scale_in_float32():
    matrix, b = A.astype(np.float32), B.astype(np.float32)
    gradient = jax.jit(jax.grad(lambda m, b, w: w * jc.solve_linear(m, b).x[0], (0, 1)))
    row, x = np.linalg.inv(A)[0], np.linalg.solve(A, B)
    for size, weight in [(1, 1), (1e-25, 1), (1e25, 1e-25), (1e-25, 1e25)]:
        by_matrix, by_b = gradient(matrix, b * np.float32(size), np.float32(weight))
        assert_allclose(by_b / weight, row, atol=1e-5)
        assert_allclose(by_matrix / (size * weight), -np.outer(row, x), atol=1e-5)


def test_a_function_on_a_pytree():
    result = jc.solve_linear(
        lambda v: {"a": 2 * v["a"], "b": v["b"] / 2}, {"a": jnp.ones((2, 2)), "b": 3}
    )
    assert_allclose([*result.x["a"].ravel(), result.x["b"]], [0.5] * 4 + [6])
