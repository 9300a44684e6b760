import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_course as jc
from tests.harness import both_precisions, pick

Kind = jc.PointKind


def polynomial(x, hessian, gradient, quartic):
    return x @ hessian @ x / 2 + gradient @ x + quartic * jnp.sum(x**4)


def classify(x, hessian, gradient=(0, 0), quartic=0, dtype=np.float64):
    x, *args = (np.array(a, dtype) for a in (x, hessian, gradient, quartic))
    return jc.classify(polynomial, x, tuple(args))


@both_precisions(np.float32)
@pytest.mark.parametrize(
    ("kind", "x", "hessian", "gradient", "quartic"),
    [
        (Kind.MINIMUM, (5, 5), [[6, 4], [4, 6]], (-50, -50), 0),
        (Kind.MAXIMUM, (5, 5), [[-6, -4], [-4, -6]], (50, 50), 0),
        (Kind.SADDLE, (5, 5), np.diag([6, -4]), (-30, 20), 0),
        (Kind.SADDLE, (0, 0), [[0, 1], [1, 0]], (0, 0), 0),
        (Kind.MINIMUM, (0, 0), np.diag([1e12, 1e-12]), (0, 0), 0),
        (Kind.DEGENERATE, (0, 0), np.diag([6, 0]), (0, 0), 0),
        (Kind.DEGENERATE, (0.3, -0.1), [[1, 3], [3, 9]], (0, 0), 0),
        (Kind.DEGENERATE, (1e-7, 0), np.diag([0, 1]), (0, 0), 1),
        (Kind.NOT_STATIONARY, (0, 0), np.diag([6, 0]), (0, 1e-9), 0),
        (Kind.NOT_STATIONARY, (0, 0), np.zeros((2, 2)), (1, 0), 0),
        (Kind.NOT_STATIONARY, (5.1, 5), 1e-12 * np.eye(2), (-5e-12, -5e-12), 0),
        (Kind.NOT_STATIONARY, (np.nan, 0), np.eye(2), (0, 0), 0),
    ],
)
def test_kinds(dtype, kind, x, hessian, gradient, quartic):
    found = classify(x, hessian, gradient, quartic, dtype)
    assert found.kind == kind and kind.name in repr(found)


def test_the_numbers_behind_the_kind():
    found = classify((0, 0), [[6, 4], [4, 6]], (3, 4))
    assert_allclose(
        [found.gradient_norm, *found.eigenvalues, found.condition_number], [5, 2, 10, 5]
    )
    assert_allclose(abs(found.eigenvectors[:, 1].sum()), 2**0.5)
    assert classify((0, 0), np.diag([6, 0])).condition_number == np.inf


def test_a_tolerance_says_how_steep_a_stationary_point_may_be():
    kinds = [jc.classify(jnp.cosh, 0.01, tol=tol).kind for tol in (0.011, 0.009)]
    assert kinds == [jc.PointKind.MINIMUM, jc.PointKind.NOT_STATIONARY]


@pytest.mark.thorough
@both_precisions(np.float32)
def test_the_points_that_the_solvers_return(dtype):
    cost = jc.problems.himmelblau

    def kinds(x0):
        stationary = jc.root(jax.grad(cost), x0)
        minimum = jc.minimize(cost, x0, method="nelder-mead")
        return stationary, *(jc.classify(cost, x).kind for x in (stationary.x, minimum.x, x0))

    starts = np.random.default_rng(0).uniform(-4, 4, (300, 2)).astype(dtype)
    roots, found, minima, elsewhere = jax.jit(jax.vmap(kinds))(starts)
    assert (minima == Kind.MINIMUM).all() and (elsewhere == Kind.NOT_STATIONARY).all()
    distinct = np.unique(np.c_[found, np.round(roots.x, 2)][roots.success], axis=0)
    assert np.bincount(distinct[:, 0].astype(int)).tolist() == [4, 1, 4]


SHAPES = {
    "bowl": (lambda x: jnp.sum((x - 0.3) ** 2) + 1e3, True, True),
    "plane": (lambda x: 1e6 * x[0] - 1e6 * x[1] + 0.1, True, True),
    "valley": (lambda x: x[0] * x[0] - 2 * x[0] * x[1] + x[1] * x[1], True, True),
    "norm": (lambda x: jnp.max(jnp.abs(x)), True, True),
    "constant": (lambda x: 0 * x[0] + 0.1, True, True),
    "cusp": (lambda x: jnp.sqrt(jnp.abs(x[0])), False, True),
    "well": (lambda x: -1e-12 * jnp.exp(-jnp.sum(x**2)), False, True),
    "one way down": (lambda x: jnp.sum(x**2) - 1.1 * jnp.sum(x) ** 2 / x.size, False, False),
    "ripple": (lambda x: jnp.sum(x**2) + 0.05 * jnp.cos(40 * x[3]), False, False),
    "nowhere": (lambda x: jnp.nan * x[0], False, False),
}


def shape(x, index):
    return pick([cost for cost, *_ in SHAPES.values()], index, x)


@both_precisions(np.float32)
@pytest.mark.parametrize("name", SHAPES)
def test_convexity(dtype, name):
    cost, convex, quasiconvex = SHAPES[name]
    bounds = jc.Bounds(np.full(12, -1, dtype), 1)
    found = jc.check_convexity(shape, bounds, np.array(list(SHAPES).index(name)), key=1)
    assert (found.convex, found.quasiconvex) == (convex, quasiconvex)
    assert ("evidence, not proof" in found.message) == quasiconvex
    for passed, witness, combine in [
        (convex, found.convex_witness, np.mean),
        (quasiconvex, found.quasiconvex_witness, np.max),
    ]:
        if passed or name == "nowhere":
            assert np.isnan(witness.middle).all()
        else:
            assert_allclose(witness.middle, (witness.a + witness.b) / 2, atol=1e-6)
            assert cost(witness.middle) > combine([cost(witness.a), cost(witness.b)])
