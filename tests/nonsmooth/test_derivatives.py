"""Finite costs whose derivative by the plain chain rule is NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxopt_course as jc
from tests.harness import thorough

DOSES = np.array([0, 0.1, 0.3, 1, 3, 10, 30, 100])
FITS = {
    "root": (lambda t, d: jnp.sqrt(d * t), np.arange(5.0), [2], [1]),
    "stretched": (lambda t, k, b: jnp.exp(-((t / k) ** b)), np.arange(5.0), [2, 0.5], [1, 1]),
    "dose": (
        lambda x, lo, hi, k, n: lo + (hi - lo) / (1 + (x / k) ** n),
        DOSES,
        [5, 100, 4, 0.8],
        [0, 100, 1, 1],
    ),
    "sigmoid": (
        lambda x, top, k, m: top / (1 + jnp.exp(-k * (x - m))),
        np.arange(0, 197.0, 4),
        [1000, 0.15, 110],
        [1000, 1, 100],
    ),
    "log": (lambda t, k, b: jnp.exp(b * jnp.log(t / k)), np.arange(5.0), [2, 0.5], [1, 1]),
    "threshold": (
        lambda t, a, c: jnp.where(t > c, a * jnp.sqrt(t - c), 0),
        np.arange(8.0),
        [2, 2.5],
        [1, 2.2],
    ),
}


@pytest.mark.parametrize("dtype", [np.float32, thorough(np.float64)])
@pytest.mark.parametrize(
    "name", ["dose", *map(thorough, ["root", "sigmoid", "threshold", "stretched", "log"])]
)
def test_fits_with_a_zero_or_an_overflow_in_the_data(name, dtype):
    model, x, truth, start = FITS[name]
    fit = jc.curve_fit(model, dtype(x), dtype(model(jnp.array(x), *truth)), np.array(start, dtype))
    assert fit.success, fit.message
    assert_allclose(fit.x, truth, rtol=1e3 * np.finfo(dtype).eps)
    assert np.isfinite(fit.stderr).all()


@pytest.mark.thorough
def test_reverse_mode_loops_and_derivatives_of_the_answer():
    t = np.arange(5.0)

    def cost(d, y):
        return lax.scan(
            lambda total, p: (total + (jnp.sqrt(d * p[0]) - p[1]) ** 2, None), 0, (t, y)
        )[0]

    def best(level):
        return jc.minimize(cost, 1.0, (level * np.sqrt(t),)).x  # It is level².

    assert_allclose(jax.jit(jax.value_and_grad(best))(3.0), (9, 6), rtol=1e-12)


def test_a_norm_at_zero_gives_a_subgradient():
    points = np.array([[0.0, 0], [2, 0], [2, 2], [0, 2]])

    def cost(x):
        return sum(jnp.sqrt((x - p) @ (x - p)) for p in points)

    result = jc.minimize(cost, points[0])
    assert result.success
    assert_allclose(result.x, 1, rtol=1e-10)


def test_an_infinite_derivative_is_named_and_is_no_success():
    result = jc.minimize(lambda p: (jnp.sqrt(p["b"]) - 1) ** 2 + p["a"] ** 2, {"a": 1.0, "b": 0.0})
    assert result.status == jc.Status.NOT_FINITE
    assert "x['b']" in result.message and "x['a']" not in result.message


@pytest.mark.parametrize(
    ("cost", "kinks", "is_singular"),
    [
        (lambda x: jnp.sum(jnp.exp(-(x**2) / (2 * x[0] ** 2))), "", False),
        (
            lambda x: jnp.sum(jnp.logaddexp(0, x) + jax.nn.softplus(x) + jax.nn.sigmoid(x)),
            "",
            False,
        ),
        (lambda x: jax.nn.logsumexp(x) + jax.nn.log_softmax(x)[0], "", False),
        (lambda x: jnp.sum(jnp.sqrt(1 + x**2) + jnp.abs(x) ** 2 + jax.nn.relu(x) ** 2), "", False),
        (lambda x: jnp.sum(x * jnp.abs(np.ones(3))), "", False),
        (lambda x: jnp.sum(jnp.sqrt(x)), "", False),
        (lambda x: jnp.sum(jnp.sqrt(x * np.arange(3))), "", True),
        (lambda x: jnp.sum(1 / (1 + jnp.exp(x))), "", True),
        (lambda x: jnp.linalg.norm(x) ** 2, "", True),
        (lambda x: jnp.linalg.norm(x), "norm", True),
        (lambda x: jnp.max(jnp.abs(x)), "abs max", False),
        (lambda x: jnp.sum(jax.nn.relu(x)) + jnp.sort(x)[0], "relu sort", False),
        (lambda x: jnp.sum(jnp.clip(x, 1, 2) ** 2), "max min", False),
        (lambda x: jnp.sum(jnp.where(x > 0, x, -2 * x)), "where", True),
        (lambda x: lax.fori_loop(0, 3, lambda i, s: s + jnp.abs(x[i]), 0.0), "abs", False),
    ],
)
def test_smooth_costs_pay_nothing(cost, kinks, is_singular):
    marks = jc.minimize.prepare(cost, np.ones(3)).problem.function.traced.marks
    assert (marks.kinks, marks.is_singular) == (set(kinks.split()), is_singular)


@pytest.mark.thorough
def test_a_stiff_unknown_does_not_hide_how_the_others_move_on_the_simplex():
    def nearest(target):
        def cost(x):
            return np.float32([1e6, 1, 1, 1]) @ (x - target) ** 2

        start, projection = np.zeros(4, np.float32), optax.projections.projection_simplex
        return jc.minimize(cost, start, projection=projection).x

    at = (np.float32([0.5, 0.4, 0.3, -0.2]),), (np.float32([1, 1, 0, 0]),)
    with jax.enable_x64(False):
        assert_allclose(jax.jvp(nearest, *at)[1], [1, 0, -1, 0], atol=0.02)
