"""`penalty=` and `projection=`, against scikit-learn, SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model

import jaxopt_course as jc
from jaxopt_course.linalg.singular_values import shrink_singular_values
from tests.harness import both_precisions, thorough

pytestmark = pytest.mark.xdist_group("penalties")

START = {"w": np.zeros(20), "b": 0.0}
TIGHT = {"tol": 1e-14, "max_iter": 10**6}


def data(seed, spread=0, rows=60):
    generator = np.random.default_rng(seed)
    features = generator.normal(size=(rows, 20)) + generator.normal(size=(rows, 1))
    y = features[:, :4] @ [3, -2, 1, 0.5] + 4 + generator.normal(size=rows)
    return (features + spread) * 10 ** generator.uniform(-spread, spread, 20), y


def misfit(p, features, y):
    return jnp.mean((features @ p["w"] + p["b"] - y) ** 2) / 2


@both_precisions(np.float64)
@pytest.mark.parametrize("rows", [60, thorough(12)])
def test_the_lasso_and_the_elastic_net_in_any_units(rows, dtype):
    for seed, spread, l2 in np.ndindex(3, 3, 2):
        features, y = data(seed, spread, rows)
        penalty = jc.ElasticNet({"w": 0.2, "b": 0}, {"w": 0.1 * l2, "b": 0})
        start, args = jax.tree.map(dtype, (START, (features, y)))
        result = jc.minimize(misfit, start, args, penalty=penalty)
        alpha = 0.2 + 0.1 * l2
        best = linear_model.ElasticNet(alpha, l1_ratio=0.2 / alpha, **TIGHT).fit(features, y)
        assert result.success, (seed, spread, result.message)
        assert_allclose(result.x["w"], best.coef_, atol=1e-8 if dtype is np.float64 else 1e-3)
        assert_array_equal(result.x["w"] == 0, best.coef_ == 0)
        term = 0.2 * abs(best.coef_).sum() + 0.05 * l2 * best.coef_ @ best.coef_
        assert_allclose(result.fun, misfit(result.x, features, y) + term, rtol=1e-4)


@pytest.mark.thorough
@both_precisions(np.float64)
def test_the_lasso_from_a_singular_gram_matrix(dtype):
    """The terms of this cost cancel, so its values are far noisier than their size suggests."""

    def cost(x, gram, products, square):
        return x @ gram @ x / 2 - products @ x + square / 2

    correlation, weight = (0.99, 0.1) if dtype is np.float32 else (0.5, 0.01)
    solve = jax.jit(lambda *args: jc.minimize(cost, dtype([0] * 30), args, penalty=jc.L1(weight)))
    generator = np.random.default_rng(0)
    for _ in range(10):
        own, shared = generator.normal(size=(20, 30)), generator.normal(size=(20, 1))
        features = (1 - correlation) ** 0.5 * own + correlation**0.5 * shared
        y = features[:, :4].sum(1) + 0.3 * generator.normal(size=20)
        result = solve(*map(dtype, (features.T @ features, y @ features, y @ y)))
        best = linear_model.LassoLars(weight / 20, fit_intercept=False).fit(features, y)
        assert result.success, result.message
        assert_allclose(result.x, best.coef_, atol=1e-8 if dtype is np.float64 else 2e-3)


@pytest.mark.thorough
def test_a_ripple_far_from_the_origin_is_not_taken_for_rounding():
    def cost(x):
        return jnp.sum((x - 1000) ** 2 / 4 - jnp.cos(4 * (x - 1000)))

    starts = np.random.default_rng(0).uniform(1000.3, 1002, (40, 3)).astype(np.float32)
    results = jax.vmap(lambda x0: jc.minimize(cost, x0, penalty=jc.L1(1e-20)))(starts)
    assert results.success.all()
    assert (results.fun <= jax.vmap(cost)(starts)).all()


@pytest.mark.thorough
@both_precisions(np.float64)
@pytest.mark.parametrize("side", [1, -1])
def test_a_penalty_hides_no_fall_beside_a_kink_of_the_cost(side, dtype):
    def cost(x):
        return (jax.nn.relu(side * x) - 2) ** 2 / 2 + x**2 / 2

    result = jc.minimize(cost, dtype(0), penalty=jc.L1(0.5))
    assert result.success
    assert_allclose(result.x, side * 0.75, rtol=1e-5)


@pytest.mark.thorough
def test_logistic_regression():
    features, y = data(0)
    signs = np.sign(y - 4)

    def loss(w):
        return jnp.sum(jnp.logaddexp(0, -signs * (features @ w)))

    result = jc.minimize(loss, np.zeros(20), penalty=jc.L1(2))
    split = scipy.optimize.minimize(
        jax.jit(jax.value_and_grad(lambda u: loss(u[:20] - u[20:]) + 2 * u.sum())),
        np.zeros(40),
        jac=True,
        bounds=[(0, None)] * 40,
        options={"ftol": 0, "gtol": 1e-12},
    )
    best = split.x[:20] - split.x[20:]
    assert result.success
    assert_allclose(result.x, best, atol=1e-6)
    assert_array_equal(result.x == 0, best == 0)


def test_non_negative_least_squares_by_projection_and_by_bounds():
    features, y = data(1)
    best, length = scipy.optimize.nnls(features, y)
    options = {"projection": optax.projections.projection_non_negative}
    for given in options, {"penalty": jc.L1(0), "bounds": (0, np.inf)}:
        result = jc.least_squares(lambda w: features @ w - y, -np.ones(20), **given)
        assert result.success
        assert_allclose([*result.x, np.linalg.norm(result.residuals)], [*best, length], atol=1e-9)
        assert_array_equal(result.x == 0, best == 0)


@pytest.mark.thorough
def test_a_path_in_one_call_and_its_derivative():
    features, y = data(2)

    def solve(weight):
        found = jc.minimize(misfit, START, (features, y), penalty=jc.L1({"w": weight}))
        return found.x["w"] @ np.arange(20.0) + found.fun, found

    weights, centred = np.array([0.03, 0.3, 1, 100, -1]), features - features.mean(axis=0)
    slopes, found = jax.jit(jax.vmap(jax.grad(solve, has_aux=True)))(weights)
    assert found.success.tolist() == [True] * 4 + [False]
    for weight, slope, w in zip(weights[:4], slopes, found.x["w"], strict=False):
        best = linear_model.Lasso(weight, **TIGHT).fit(features, y).coef_
        kept = centred[:, best != 0]
        change = -60 * np.linalg.solve(kept.T @ kept, np.sign(best[best != 0]))
        assert_allclose(w, best, atol=1e-8)
        assert_allclose(slope, change @ np.flatnonzero(best) + abs(best).sum(), atol=1e-7)


def test_the_value_feels_a_set_that_moves():
    def nearest(radius):
        def ball(x):
            return optax.projections.projection_l2_ball(x, radius)

        found = jc.minimize(
            lambda x: jnp.sum((x - np.array([3.0, 4])) ** 2), [0, 0], projection=ball
        )
        return jnp.array([*found.x, found.fun])

    value, slope = jax.jit(lambda r: jax.jvp(nearest, (r,), (1.0,)))(2.0)
    assert_allclose([value, slope], [[1.2, 1.6, 9], [0.6, 0.8, -6]], rtol=1e-10)


MATRIX = np.array([[3.0, 4], [0.3, -0.4], [0, 2]])
LEFT, VALUES, RIGHT = np.linalg.svd(MATRIX, full_matrices=False)


@pytest.mark.parametrize(
    ("penalty", "answer"),
    [
        (jc.GroupL1(1), [[2.4, 3.2], [0, 0], [0, 1]]),
        (jc.NuclearNorm(2), LEFT @ np.diag(np.maximum(VALUES - 2, 0)) @ RIGHT),
        thorough(jc.GroupL1([0, 9], axis=0), MATRIX * [1, 0]),
        (jc.Penalty(lambda x: jnp.sum(x**2), lambda x, t: x / (1 + 2 * t)), MATRIX / 3),
    ],
)
def test_the_nearest_point_is_the_proximal_map(penalty, answer):
    result = jc.minimize(lambda x: jnp.sum((x - MATRIX) ** 2) / 2, 0 * MATRIX, penalty=penalty)
    assert result.success
    assert_allclose(result.x, answer, rtol=1e-10)


@pytest.mark.parametrize("matrix", [MATRIX, MATRIX.T, 3 * np.eye(3)])
def test_the_derivative_of_shrinking_singular_values(matrix):
    change = np.random.default_rng(0).normal(size=matrix.shape)
    ends = [shrink_singular_values(matrix + h * change, 2 + h) for h in (1e-6, -1e-6)]
    tangent = jax.jvp(shrink_singular_values, (matrix, 2.0), (change, 1.0))[1]
    assert_allclose(tangent, (ends[0] - ends[1]) / 2e-6, atol=1e-8)


@pytest.mark.thorough
def test_a_saddle_is_left_and_a_cost_need_not_be_defined_outside_the_set():
    ball, simplex = optax.projections.projection_l2_ball, optax.projections.projection_simplex
    result = jc.minimize(lambda x: x @ (np.array([1, -2, -1]) * x), np.zeros(3), projection=ball)
    assert result.success
    assert_allclose(result.fun, -2)
    counts = np.array([1.0, 30, 9])
    result = jc.minimize(lambda p: -counts @ jnp.log(p), np.ones(3), projection=simplex)
    assert result.success
    assert_allclose(result.x, counts / 40, rtol=1e-9)


def test_a_list_of_weights_has_one_for_each_array_of_a_list():
    def cost(x):
        return sum(jnp.sum((part - 3) ** 2) for part in x) / 2

    found = jc.minimize(cost, [np.ones(2), np.ones(2)], penalty=jc.L1([0.0, 1.0]))
    assert_allclose(found.x, [[3, 3], [2, 2]])


@pytest.mark.thorough
def test_a_cost_that_outruns_its_penalty_is_unbounded():
    assert jc.minimize(lambda x: 2 * x, 0.0, penalty=jc.L1(1)).status == jc.Status.UNBOUNDED


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"penalty": jc.L1(-1)}, "not negative"),
        ({"penalty": jc.L1(None)}, "is None"),
        ({"penalty": jc.L1(1j)}, "real weights"),
        ({"penalty": jc.ElasticNet(1, {"w": [1, -1], "b": 0})}, "`l2`.* not negative"),
        ({"penalty": jc.L1({"v": 1})}, r"the name \['v'\].*structure of x"),
        ({"penalty": jc.L1({"w": np.ones(3), "b": 0})}, "does not fit"),
        ({"penalty": jc.NuclearNorm(1)}, "no real matrix"),
        ({"penalty": 0.1}, "must be jc.L1"),
        ({"penalty": jc.L1(1), "eq": lambda p: p["b"]}, "`eq` or `ineq`"),
        ({"penalty": jc.L1(1), "method": "bfgs"}, "cannot take a `penalty`"),
        ({"penalty": jc.L1(1), "projection": lambda p: p}, "not both"),
        ({"penalty": jc.GroupL1(1), "bounds": jc.Bounds(0, 1)}, "do not compose"),
        ({"projection": lambda p: p["w"]}, "shapes of x"),
    ],
)
def test_mistakes(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        jc.minimize(lambda p: p["b"] ** 2, {"w": np.zeros(2), "b": 0.0}, **options)
