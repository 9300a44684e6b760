"""Where the chain rule meets 0·∞, a derivative is right or it is NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.numpy.linalg import norm
from numpy.testing import assert_allclose

import jaxopt_course as jc
from tests.harness import both_precisions, thorough

T = np.arange(4.0)
ORIGIN = np.zeros(2)


def derivatives(cost, x):
    """The gradient by both modes, and the Hessian, as a solve sees them."""
    task = jc.minimize.prepare(cost, x)
    problem = task.problem
    every = problem.gradient, jax.jacfwd(problem.value), problem.hessian
    return jax.jit(lambda x: [derivative(x) for derivative in every])(x)


def in_a_loop(term):
    return lambda x: lax.scan(lambda total, t: (total + term(x, t), None), 0.0, T)[0]


def tank(x):
    """It starts empty, where the outflow has an infinite slope in the level."""
    return lax.fori_loop(0, 3, lambda _, level: level + x[0] - x[1] * jnp.sqrt(level), 0.0)


def tank_without_first_root(x):
    level = 2 * x[0] - x[1] * jnp.sqrt(x[0])
    return level + x[0] - x[1] * jnp.sqrt(level)


def spring(x):
    length = norm(x)
    return 3 * length * length


def matern(squares):
    distances = jnp.sqrt(squares)
    return jnp.sum((1 + distances) * jnp.exp(-distances))


def mahalanobis(x):
    between = x[:, None, None] - x[None, :, None]
    return jnp.sum(jnp.sqrt(jnp.sum(between * (between @ np.array([[3.0]])), axis=-1)))


# A cost, a point, and a cost that is equal to it nearby and gives the plain chain rule no trouble.
RIGHT = {
    "squared norm": (lambda x: norm(x) ** 2, ORIGIN, lambda x: x @ x),
    "float power": (lambda x: norm(x) ** 2.0, ORIGIN, lambda x: x @ x),
    "scaled norm": (
        lambda x: jnp.exp(-((norm(x) / 2) ** 2)),
        ORIGIN,
        lambda x: jnp.exp(-x @ x / 4),
    ),
    "norm times itself": (spring, ORIGIN, lambda x: 3 * x @ x),
    "higher powers": (lambda x: norm(x) ** 3 + norm(x) ** 4 + x @ x, ORIGIN, lambda x: x @ x),
    "modulus": (lambda x: jnp.abs(x[0] + 1j * x[1]) ** 2, ORIGIN, lambda x: x @ x),
    "deviation": (lambda x: jnp.std(x) ** 2, np.ones(2), jnp.var),
    "squared root": (lambda x: jnp.sqrt(2 * x[0]) ** 2, ORIGIN, lambda x: 2 * x[0]),
    "zero datum": (
        lambda x: jnp.sum((jnp.sqrt(x[0] * T * x[1]) + x[1]) ** 2),
        np.ones(2),
        lambda x: jnp.sum((jnp.sqrt(x[0] * T[1:] * x[1]) + x[1]) ** 2) + x[1] ** 2,
    ),
    "fitted exponent": (
        lambda x: jnp.sum(jnp.exp(-((T / x[0]) ** x[1]))),
        np.array([2, 0.6]),
        lambda x: jnp.sum(jnp.exp(-((T[1:] / x[0]) ** x[1]))),
    ),
    "infinite datum": (
        lambda x: jnp.sum(1 / (1 + (x[0] / T) ** x[1]) + 1 / (1 + jnp.exp(-x[1] * jnp.log(T)))),
        np.array([2, 0.6]),
        lambda x: jnp.sum(1 / (1 + (x[0] / T[1:]) ** x[1]) + 1 / (1 + T[1:] ** -x[1])),
    ),
    "overflow": (
        lambda x: jnp.sum(jnp.exp(-x[0] * jnp.exp(x[1] * np.array([1, 1e4])))),
        np.ones(2),
        lambda x: jnp.exp(-x[0] * jnp.exp(x[1])),
    ),
    "expanded distances": (
        lambda x: matern(jnp.maximum(x[:, None] ** 2 + x[None] ** 2 - 2 * jnp.outer(x, x), 0)),
        np.array([3.0, 1]),
        lambda x: 2 * matern((x[0] - x[1]) ** 2),
    ),
    "quadratic forms": (
        mahalanobis,
        np.array([3.0, 1]),
        lambda x: 2 * 3**0.5 * (x[0] - x[1]),
    ),
    "zero row": (
        lambda x: jnp.sum(jnp.sqrt(np.outer(T, [1, 2]) @ x)),
        np.ones(2),
        lambda x: jnp.sum(jnp.sqrt(np.outer(T[1:], [1, 2]) @ x)),
    ),
    "clipped": (
        lambda x: jnp.sum(jnp.sqrt(jnp.maximum(x, 0)) * jnp.sqrt(jax.nn.relu(x + 0.5))),
        np.array([-1.0, 2]),
        lambda x: jnp.sqrt(x[1] * (x[1] + 0.5)),
    ),
    "left out": (
        lambda x: jnp.sum(jnp.where(x[0] < T, x[1] * jnp.sqrt(T - x[0]), 0)),
        np.array([2.0, 1]),
        lambda x: x[1] * jnp.sqrt(3 - x[0]),
    ),
    "underflow": (
        lambda x: jnp.sum(jnp.sqrt(x[0] * jnp.exp(-x[1] * np.array([1, 1e4])))),
        np.ones(2),
        lambda x: jnp.sqrt(x[0] * jnp.exp(-x[1])),
    ),
    "distances": (
        lambda x: jnp.sum((norm(x[:, None, None] - x[None, :, None], axis=-1) - 1) ** 2),
        np.array([3.0, 0]),
        lambda x: 2 * (x[0] - x[1] - 1) ** 2,
    ),
    "loop": (
        in_a_loop(lambda x, t: x[1] * jnp.sqrt(x[0] * t)),
        np.ones(2),
        lambda x: x[1] * jnp.sum(jnp.sqrt(x[0] * T[1:])),
    ),
    "empty tank": (tank, np.array([4.0, 1]), tank_without_first_root),
}


@pytest.mark.parametrize("name", RIGHT)
def test_a_zero_that_holds_nearby_gives_the_right_derivatives(name):
    cost, x, plain = RIGHT[name]
    gradient, hessian = jax.jit(lambda x: (jax.grad(plain)(x), jax.hessian(plain)(x)))(x)
    for found, expected in zip(derivatives(cost, x), [gradient, gradient, hessian], strict=True):
        assert_allclose(found, expected, atol=1e-12, equal_nan=False)


HIDDEN = {
    "root of a product": lambda x: -jnp.sqrt(x[0] * x[1]),
    "product of roots": lambda x: -jnp.sqrt(2 * x[0]) * jnp.sqrt(3 * x[1]),
    "powers": lambda x: -jnp.prod(x ** np.array([0.3, 0.7])),
    "sum of products": lambda x: -jnp.sqrt(x[0] * x[1] + x[1] * x[0]),
    "clipped product": lambda x: -jnp.sqrt(jnp.maximum(x[0] * x[1], 0)),
    "square in a product": lambda x: -((x[0] ** 2 * x[1]) ** (1 / 3)),
    "cusp": lambda x: -((x @ x) ** 0.25),
    "root of a cube": lambda x: jnp.cbrt(x[0] ** 3),
    "logarithm": lambda x: jnp.exp(jnp.log(x[0]) / 2),
    "reciprocal": lambda x: 1 / jnp.sum(1 + 1 / x),
    "chosen branch": lambda x: jnp.where(x[0] < 1, -jnp.sqrt(x[0] * x[1]), x[0]),
    "loop": in_a_loop(lambda x, t: -jnp.sqrt(t * x[0] * x[1])),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_a_zero_at_the_point_alone_hides_no_slope(name):
    for gradient in derivatives(lambda x: HIDDEN[name](x) + x @ x, ORIGIN)[:2]:
        assert not np.isfinite(gradient[0])


def test_a_corner_has_a_subgradient_and_no_curvature():
    reverse, forward, hessian = derivatives(lambda x: jnp.cos(norm(x)) + x[0], ORIGIN)
    assert_allclose([reverse, forward], [[1, 0]] * 2)
    assert np.isnan(np.diag(hessian)).all()


def test_an_infinite_slope_keeps_its_sign_and_spares_the_other_unknowns():
    def cost(x):
        return jnp.sum(jnp.sqrt(T[1:3] * x)) - x[1]

    for gradient in derivatives(cost, np.array([0.0, 2]))[:2]:
        assert_allclose(gradient, [np.inf, -0.5])


@pytest.mark.parametrize(
    ("start", "distance"), [(ORIGIN, norm), thorough(np.zeros((), complex), jnp.abs)]
)
def test_the_nearest_point_moves_with_its_target(start, distance):
    def nearest(a):
        target = a if start.ndim else a[0] + 1j * a[1]
        x = jc.minimize(lambda x: distance(x - target) ** 2, start).x
        return x if start.ndim else jnp.stack([x.real, x.imag])

    both_modes = jax.jit(lambda a: (jax.jacfwd(nearest)(a), jax.jacrev(nearest)(a)))
    for a in ([1.0, 2.0], [0.0, 0.0]):
        assert_allclose(both_modes(np.array(a)), [np.eye(2)] * 2, atol=1e-12)


@both_precisions(np.float32)
def test_a_squared_norm_counts_in_the_errors_and_in_the_kind_of_a_point(dtype):
    def cost(m):
        return (jnp.sum((jnp.array([1, -1], dtype) - m[0]) ** 2) + norm(m) ** 2) / 2

    assert_allclose(jc.minimize(cost, np.zeros(1, dtype), errors=True).stderr, 3**-0.5, rtol=1e-6)
    found = jc.classify(lambda x: norm(x) ** 2 - x @ x / 2, ORIGIN.astype(dtype))
    assert found.kind == jc.PointKind.MINIMUM


@pytest.mark.parametrize(
    ("gain", "dtype"),
    [
        (lambda x: jnp.sqrt(x[0] * x[1]), np.float32),
        thorough(lambda x: jnp.sqrt(x[0] * x[1]), np.float64),
        thorough(lambda x: x[0] ** 0.3 * x[1] ** 0.7, np.float64),
        thorough(lambda x: norm(x) / 2**0.5, np.float64),
    ],
)
def test_a_corner_of_the_box_that_only_seems_to_hold_is_left(gain, dtype):
    result = jc.minimize(lambda x: x.sum() / 10 - gain(x), ORIGIN.astype(dtype), bounds=(0, 1))
    assert result.success
    assert_allclose([result.fun, *result.x], [-0.8, 1, 1], rtol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("gain", "least"),
    [(norm, 0.2 - 2**0.5), (lambda x: jnp.sum(jnp.where(x > 0, jnp.sqrt(x), 0)), -1.8)],
)
def test_a_kink_at_the_corner_of_a_projection_is_left(gain, least):
    result = jc.minimize(
        lambda x: x.sum() / 10 - gain(x), ORIGIN, projection=lambda x: x.clip(0, 1)
    )
    assert result.success
    assert_allclose(result.fun, least)


@pytest.mark.thorough
def test_errors_at_the_corner_of_a_norm_are_unknown():
    assert np.isnan(
        jc.minimize(lambda x: x @ x - jnp.cos(norm(x)), ORIGIN, errors=True).stderr
    ).all()


@pytest.mark.thorough
def test_a_noisy_fit_with_a_zero_time_and_a_fitted_exponent_has_errors_and_a_derivative():
    def model(t, size, scale, exponent):
        return size * jnp.exp(-((t / scale) ** exponent))

    def fit(times, y):
        result = jc.curve_fit(model, times, y, [1, 1.2, 0.7])
        return jnp.stack([result.x, result.stderr])

    t = np.array([0, 0.5, 1, 2, 4])
    y = model(t, 1, 1, 0.6) + np.array([1, -1, 2, 0, -1]) / 100
    moved = jax.jit(lambda times: jax.jvp(lambda y: fit(times, y), (y,), (t,)))
    assert_allclose(moved(t), moved(t + 1e-30), rtol=1e-7, equal_nan=False)


@pytest.mark.thorough
def test_a_start_with_no_derivative_is_moved_a_little():
    result = jc.minimize(lambda x: jnp.sum((x - 2) ** 2) + jnp.sum(x**4) ** 0.25 * 2**0.75, ORIGIN)
    assert result.success
    assert_allclose(result.x, 1.5)


def with_integers(x):
    step = jax.checkpoint(lambda total, i: (total + jnp.sqrt(x) * (i // 2), None))
    return lax.scan(step, jnp.zeros_like(x), jnp.arange(4))[0]


def table(x):
    return jnp.interp(x, 3 * T, 6 * T)


def on_a_mesh(x):
    mesh, rows = jax.sharding.Mesh(jax.devices()[:1], ("rows",)), jax.P("rows")

    def share(x, t):
        return lax.psum(jnp.sum(jnp.sqrt(x * t)), "rows")

    return jax.shard_map(share, mesh=mesh, in_specs=(jax.P(), rows), out_specs=jax.P())(x, T[1:2])


def twice(x):
    return lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, table(c[1])), (0, x))[1]


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("function", "answer"),
    [(with_integers, 4), (jax.checkpoint(table), 2), (twice, 1), (on_a_mesh, 16)],
    ids=["integers", "checkpoint", "while", "mesh"],
)
def test_integers_loops_and_meshes_pass_through(function, answer):
    result = jc.minimize(lambda x: (function(x) - 4) ** 2 + jnp.sqrt(0 * x), 1.5)
    assert result.success
    assert_allclose(result.x, answer)


def test_powers_of_the_unknowns_are_differentiated_plainly():
    def cost(x):
        return x[0] ** 0.5 * x[1] ** -1.3 / x[0] ** 0.25

    task = jc.minimize.prepare(cost, np.ones(2))
    problem = task.problem
    assert "annihilating" not in str(jax.make_jaxpr(problem.hessian)(np.ones(2)))
