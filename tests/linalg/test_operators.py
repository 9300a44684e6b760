"""A derivative gives the same products and the same solutions, however it is held."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from jaxopt_course.core.modes import Modes
from jaxopt_course.linalg.factors.cholesky import shifted_cholesky
from jaxopt_course.linalg.factors.krylov import Krylov
from jaxopt_course.linalg.factors.normal import factor_normal
from jaxopt_course.linalg.factors.null_space import null_space
from jaxopt_course.linalg.factors.square import factor_square
from jaxopt_course.linalg.products import combine, dot
from jaxopt_course.linalg.sparse.colouring import Colouring
from jaxopt_course.linalg.sparse.matrix import Pattern
from jaxopt_course.linalg.storage import jacobian_of

EPS, ONES, B = np.finfo(float).eps, np.ones(5), np.arange(1.0, 6)
A = np.diag(B + 2) - np.eye(5, k=1) + 2 * np.eye(5, k=-1)


@pytest.mark.parametrize("storage", ["dense", "sparse", "matrix-free"])
def test_a_jacobian_and_its_factors(storage):
    if storage == "sparse":
        storage = Colouring.of(Pattern.of(scipy.sparse.csr_array(A)))

    @jax.jit
    def answers(x):
        jacobian = jacobian_of(storage, Modes(), lambda x: A @ jnp.sin(x), x)[1]
        square = factor_square(jacobian, x + 1, EPS)
        normal = factor_normal(jacobian, np.linalg.norm(A, axis=0), ONES)
        solutions = square.solve(B), square.solve_transposed(B), normal.solve(B)
        return dot(jacobian, B), combine(B, jacobian), *solutions

    solved = [np.linalg.solve(matrix, B) for matrix in (A, A.T, A.T @ A + np.eye(5))]
    assert_allclose(answers(0 * B), [A @ B, B @ A, *solved], rtol=1e-2)


@pytest.mark.parametrize(
    "make",
    [
        lambda matrix: shifted_cholesky(matrix, ONES, EPS),
        lambda matrix: Krylov(matrix, ONES, 0.0, 1e-12, 50),
        lambda matrix: null_space(matrix, jnp.zeros((1, 5)), 1e-8, EPS),
    ],
)
def test_a_symmetric_factor_solves_and_finds_the_weakest_direction(make):
    @jax.jit
    def answers(curvatures):
        factor = make(jnp.diag(curvatures))
        return factor.solve(B), factor.weakest(jnp.ones(5), 2 * ONES), factor.is_definite(EPS)

    curvatures = np.array([3, 1e-6, 2, 5, 4])
    solution, weakest, _ = answers(curvatures)
    assert_allclose(solution, B / curvatures, rtol=1e-8)
    assert_allclose(np.abs(weakest), [0, 2, 0, 0, 0], atol=1e-4)
    assert not answers(-curvatures)[2]
