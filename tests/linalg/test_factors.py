import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxopt_course.linalg.conjugate_gradients import conjugate_gradients
from jaxopt_course.linalg.factors.cholesky import shifted_cholesky
from jaxopt_course.linalg.products import norm
from jaxopt_course.linalg.qr import compress, damped_least_squares

EPS = np.finfo(float).eps
factorise = jax.jit(lambda matrix: shifted_cholesky(matrix, np.ones(len(matrix)), EPS))


def symmetric(eigenvalues):
    basis, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(len(eigenvalues),) * 2))
    return basis @ np.diag(eigenvalues) @ basis.T


@pytest.mark.parametrize("n", [4, 20, 40])
@pytest.mark.parametrize(
    ("lowest", "least", "most"), [(0.1, 0, 0), (-1e-6, 2e-6, 4e-6), (-7, 14, 28)]
)
def test_the_shift_is_two_to_four_times_the_negative_eigenvalue(n, lowest, least, most):
    matrix, b = symmetric([lowest, *np.linspace(1, 2, n - 1)]), np.arange(n, dtype=float)
    factor = factorise(matrix)
    assert least <= factor.shift <= most
    assert_allclose(factor.solve(b), np.linalg.solve(matrix + factor.shift * np.eye(n), b), 1e-7)


@pytest.mark.parametrize("n", [3, 12])
@pytest.mark.parametrize("m", [30, 20_000])
def test_damped_least_squares_after_compression(m, n):
    generator = np.random.default_rng(0)
    a, b, damping = generator.normal(size=(m, n)), generator.normal(size=m), np.logspace(-9, 1, n)
    a /= np.linalg.norm(a, axis=0)
    step = jax.jit(lambda: damped_least_squares(*compress(a.T, b, EPS)[:2], damping))()
    assert_allclose(step, np.linalg.solve(a.T @ a + np.diag(damping**2), a.T @ b), rtol=1e-9)


def test_conjugate_gradients_inside_and_on_the_boundary():
    b = np.array([1.0, 2.0, 3.0])
    solve = jax.jit(lambda a, radius: conjugate_gradients(lambda v: a @ v, b, 1e-12, 9, radius))
    definite, indefinite = symmetric([1, 2, 3]), symmetric([-1, 2, 3])
    assert_allclose(solve(definite, 100.0).x, np.linalg.solve(definite, b))
    assert_allclose(np.linalg.norm(solve(definite, 0.5).x), 0.5)
    bent = solve(indefinite, 100.0)
    assert bent.indefinite and bent.direction @ indefinite @ bent.direction < 0
    assert_allclose(np.linalg.norm(bent.x), 100)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_norm_survives_squares_out_of_range(scale):
    assert_allclose(norm(np.array([3 * scale, 4 * scale], np.float32)), 5 * scale, rtol=1e-6)
