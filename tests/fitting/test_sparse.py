import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_course as jc
from jaxopt_course.api import sparsity
from tests.harness import thorough

N = 300
GENERATOR = np.random.default_rng(0)
EDGES = np.r_[np.c_[np.arange(N - 1), np.arange(1, N)], GENERATOR.integers(0, N, (60, 2))]
TRUTH = GENERATOR.normal(0, 0.3, N)


def residuals(x, edges, offset):
    gaps = x[edges[:, 0]] - x[edges[:, 1]] - (TRUTH[EDGES[:, 0]] - TRUTH[EDGES[:, 1]])
    return jnp.append(jnp.sinh(gaps), x[0] - TRUTH[0] - offset)


def storage_of(*arguments, **options):
    return jc.least_squares.prepare(*arguments, **options).problem.storage


def pattern_of(colouring):
    return colouring.pattern.as_scipy().toarray()


def test_detection_sees_through_zero_slopes_and_branches():
    def tricky(x, edges, weights):
        branch = jnp.where(x[5] > 0, x[6], x[7])
        return jnp.append(weights * x[edges[:, 0]] * x[edges[:, 1]], branch)

    found = storage_of(tricky, np.zeros(N), (EDGES, np.zeros(len(EDGES))), sparsity="auto")
    expected = np.zeros((len(EDGES) + 1, N), bool)
    expected[np.arange(len(EDGES))[:, None], EDGES], expected[-1, [6, 7]] = True, True
    assert_array_equal(pattern_of(found), expected)
    assert found.colours.max() < 6
    assert all(len(set(found.colours[row])) == row.sum() for row in expected)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_matrix, sparse.BCOO.fromdense])
def test_forms_of_a_pattern(form):
    pattern = np.float64(np.eye(5) + np.eye(5, k=2))
    assert_array_equal(pattern_of(storage_of(jnp.sin, np.ones(5), sparsity=form(pattern))), pattern)
    with pytest.raises(ValueError, match=r"shape \(4, 4\)"):
        jc.least_squares(jnp.sin, np.ones(4), sparsity=form(pattern))


@pytest.mark.thorough
@pytest.mark.parametrize(("has_extra", "method"), [(True, None), (False, "lm")])
def test_solved_batched_and_differentiated(has_extra, method, monkeypatch):
    if not has_extra:
        monkeypatch.setattr(sparsity, "EXTRA", ("a_package_that_is_not_installed",))

    def total(offset):
        result = jc.least_squares(
            residuals, np.zeros(N), (EDGES, offset), sparsity="auto", method=method
        )
        return result.x.mean(), result

    traced = jax.jit(jax.vmap(jax.grad(total, has_aux=True))).trace(np.array([0.0, 1.0]))
    assert ("pure_callback" in str(traced.jaxpr)) == has_extra
    slopes, batch = traced.lower().compile()(np.array([0.0, 1.0]))
    assert batch.success.all()
    assert_allclose(batch.x, [TRUTH, TRUTH + 1], atol=1e-10)
    assert_allclose(slopes, 1)


@pytest.mark.parametrize("is_pinned", [False, thorough(True)])
def test_a_network_that_floats_or_is_held_by_a_dense_row(is_pinned):
    noise = np.random.default_rng(1).normal(0, 0.1, len(EDGES))
    links = np.eye(N)[EDGES[:, 0]] - np.eye(N)[EDGES[:, 1]]

    def misfit(x):
        return jnp.append(
            x[EDGES[:, 0]] - x[EDGES[:, 1]] - noise, (x.sum(keepdims=True) - N)[:is_pinned]
        )

    result = jc.least_squares(misfit, TRUTH, sparsity="auto")
    assert result.success
    level = 1 if is_pinned else result.x.mean()
    assert_allclose(result.x - level, np.linalg.lstsq(links, noise)[0], atol=1e-8)


@pytest.mark.thorough
def test_an_unknown_that_drifts_to_infinity_is_no_failure_and_a_saddle_no_success():
    def misfit(x):
        return jnp.concatenate(
            [1 / x[:1] + 1, x[1:3] + x[1:3][::-1] - 4, x[1:2] * x[2:3] - 3, x[3:] - 1]
        )

    result = jc.least_squares(misfit, np.ones(6), sparsity="auto")
    assert result.success and result.x[0] > 1e4
    assert_allclose([result.fun, *np.sort(result.x[1:3])], [0.5, 1, 3], rtol=1e-4)


@pytest.mark.thorough
def test_a_wrong_pattern_gives_no_false_success():
    pattern = np.eye(len(EDGES) + 1, N)
    result = jc.least_squares(residuals, np.zeros(N), (EDGES, 0.0), sparsity=pattern, max_steps=30)
    assert not result.success or np.allclose(result.x, TRUTH)


def test_a_jacobian_that_cannot_fit_is_never_formed():
    assert storage_of(jnp.sin, np.zeros(10**6)) == "matrix-free"
    assert storage_of(jnp.cumsum, np.zeros(3_000), sparsity="auto") == "matrix-free"


def test_traced_indices_cannot_be_detected():
    with pytest.raises(TypeError, match="Close over them"):
        jax.jit(lambda e: jc.least_squares(residuals, np.zeros(N), (e, 0.0), sparsity="auto"))(
            EDGES
        )
