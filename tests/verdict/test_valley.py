"""A symmetry is recognised in a few samples, and hides no saddle."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_course as jc
from jaxopt_course.verdict.minimum.escape import STEPS
from jaxopt_course.verdict.minimum.valley import LEAST_WORK
from tests.harness import both_precisions

pytestmark = pytest.mark.thorough

SIZE = 40
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(SIZE, SIZE)))[0]


def from_the_origin(flat_part, dtype=np.float64, height=1):
    """A stationary start, at which the Hessian vanishes in three oblique directions."""

    def cost(x):
        z = TURN.astype(dtype) @ x
        return height + jnp.sum(z[3:] ** 2) + flat_part(*z[:4])

    start = np.zeros(SIZE, dtype)
    assert jc.minimize.prepare(cost, start).problem.program.work >= LEAST_WORK
    return jc.minimize(cost, start)


@both_precisions(np.float32)
def test_a_curved_valley_of_minima_takes_fewer_samples_than_one_descent(dtype):
    result = from_the_origin(lambda u, v, w, s: (s - u * v) ** 2 - s**2, dtype)
    assert result.success and result.fun == 1
    assert result.nfev < STEPS + 10  # The walks along the weakest direction take the rest.


@both_precisions(np.float32)
def test_a_saddle_that_falls_only_along_a_curve_is_left_despite_a_symmetry(dtype):
    """The cost ignores v and w. Along s = 2u² it is 1 − 3u⁴ + u⁶, with a minimum of −3."""
    result = from_the_origin(lambda u, v, w, s: u**4 - 4 * s * u**2 + u**6, dtype)
    assert result.success
    assert_allclose(result.fun, -3, rtol=1e-5)


def test_a_straight_valley_of_minima_is_as_quick():
    result = from_the_origin(lambda u, v, w, s: 0)
    assert result.success and result.fun == 1 and result.nfev < STEPS + 10


def test_a_saddle_is_left_where_the_cost_is_nearly_zero_or_its_fall_is_slight():
    def solve(height, c):
        def flat_part(u, v, w, s):
            return c * (u**4 + u**6) - 4 * jnp.sqrt(c) * s * u**2

        return from_the_origin(flat_part, height=height).fun

    heights, depths = np.array([[1e-9, 1], [1e-12, 1], [1e-5, 1e-4], [1, 1e-10]]).T
    lowest = jax.jit(jax.vmap(solve))(heights, depths)
    assert_allclose(heights - lowest, 4 * depths, rtol=1e-4)


def test_a_slight_saddle_is_left_beside_a_curved_valley_of_minima():
    def flat_part(u, v, w, s):
        return (s - v * w - 2e-3 * u**2) ** 2 - s**2 + 1e-6 * (u**6 - 3 * u**4)

    assert_allclose(1 - from_the_origin(flat_part).fun, 4e-6, rtol=1e-4)


def test_a_mixture_of_identical_parts_is_split_although_their_weight_is_free():
    generator = np.random.default_rng(0)
    events = np.concatenate([generator.normal(-2, 0.7, 150), generator.normal(2, 1, 250)])

    def cost(p):
        parts = [
            jax.nn.log_sigmoid(odds) - log_width - ((events - mean) * jnp.exp(-log_width)) ** 2 / 2
            for odds, mean, log_width in ((p[0], p[1], p[2]), (-p[0], p[3], p[4]))
        ]
        return -jnp.sum(jnp.logaddexp(*parts))

    result = jc.minimize(cost, np.zeros(5))
    assert result.success
    assert_allclose(np.sort(result.x[np.array([1, 3])]), [-2, 2], atol=0.2)


def test_a_cluster_that_can_be_moved_and_turned_is_soon_accepted():
    first, second = np.triu_indices(13, 1)

    def cost(places):
        attraction = jnp.sum((places[first] - places[second]) ** 2, axis=1) ** -3
        return 4 * jnp.sum(attraction**2 - attraction)

    golden = (1 + 5**0.5) / 2
    corners = [np.roll([0, a, b * golden], k) for a in (1, -1) for b in (1, -1) for k in range(3)]
    result = jc.minimize(cost, 0.58 * np.array([[0, 0, 0], *corners]) + 1, tol=1e-6)
    assert result.success and result.nfev < STEPS + result.nit
    assert_allclose(result.fun, -44.326801, atol=1e-6)  # The icosahedron of Hoare and Pal.
