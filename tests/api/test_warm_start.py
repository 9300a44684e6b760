"""A warm solve reaches the cold one's answer, in few steps if the problem has changed little."""

import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

import jaxopt_course as jc
from tests.harness import status

pytestmark = pytest.mark.xdist_group("warm")
thorough = pytest.mark.thorough


class Program:
    """A random one, whose costs and limits move with `change`."""

    def __init__(self, entry_point, method, size=12, dtype=float, **options):
        generator, self.entry_point = np.random.default_rng(0), entry_point
        self.options, self.dtype = {"method": method, **options}, dtype

        def matrix(rows):
            return generator.normal(size=(rows, size)) * (generator.random((rows, size)) < 5 / size)

        root, self.A, self.E = matrix(size), matrix(size // 2), matrix(size // 6)
        self.P = (root.T @ root / 5 + np.eye(size) / 5) * (entry_point is jc.quadprog)
        inside, self.q, self.dq = generator.random(size), *generator.normal(size=(2, size))
        room, self.db = generator.random((2, size // 2))
        self.b, self.e = self.A @ inside + room, self.E @ inside
        self.stored = scipy.sparse.csr_array if size > 100 else np.asarray

    def __call__(self, change, warm_start=None, **options):
        P, A, E = (self.stored(M.astype(self.dtype)) for M in (self.P, self.A, self.E))
        vectors = self.q + change * self.dq, self.b + change * self.db, self.e
        q, b, e = (v.astype(self.dtype) for v in vectors)
        first = (P, q) if self.entry_point is jc.quadprog else (q,)
        options = self.options | options
        return self.entry_point(*first, A, b, E, e, (0, 2), warm_start=warm_start, **options)


def on_sphere(change, warm_start=None, x0=(1.0, 5, 5, 1), **options):
    """Hock and Schittkowski's problem 71, if there is no change."""
    return jc.minimize(
        lambda x, change: x[0] * x[3] * jnp.sum(x[:3]) + (1 + change) * x[2],
        np.array(x0),
        (change,),
        eq=lambda x, change: x @ x - 40 - 8 * change,
        ineq=lambda x, change: jnp.prod(x) - 25,
        bounds=[(1, 5)] * 4,
        warm_start=warm_start,
        **options,
    )


def valley(change, warm_start=None, **options):
    def cost(x, change):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 + change - x[:-1]) ** 2)

    return jc.minimize(cost, np.zeros(5), (change,), warm_start=warm_start, **options)


def swing(change, warm_start=None, horizon=120):
    """A pendulum with a limited torque and speed. Its derivatives are sparse."""

    def gaps(z, change):
        angle, speed = jnp.append(1.2 + change, z["angle"]), jnp.append(0, z["speed"])
        pull = 2 * jnp.sin(angle[:-1]) + z["torque"]
        return jnp.diff(angle) - 0.05 * speed[1:], jnp.diff(speed) - 0.05 * pull

    def cost(z, change):
        return jnp.sum(z["angle"] ** 2 + z["speed"] ** 2 + z["torque"] ** 2 / 10)

    start = dict.fromkeys(["angle", "speed", "torque"], np.zeros(horizon))
    limits = {"speed": (-0.6, 0.6), "torque": (-2.5, 2.5)}
    return jc.minimize(cost, start, (change,), eq=gaps, bounds=limits, warm_start=warm_start)


QP, LP = Program(jc.quadprog, None), Program(jc.linprog, None)
SOLVES = [
    QP,
    LP,
    on_sphere,
    pytest.param(Program(jc.quadprog, "active-set", 40), marks=thorough),
    pytest.param(Program(jc.linprog, "interior-point", 40), marks=thorough),
    pytest.param(Program(jc.quadprog, None, 300), marks=thorough),
    pytest.param(Program(jc.linprog, "interior-point", 300), marks=thorough),
    pytest.param(Program(jc.linprog, "simplex", 300), marks=thorough),
    pytest.param(valley, marks=thorough),
    pytest.param(lambda *a: valley(*a, bounds=jc.Bounds(-2, 0.7)), marks=thorough),
    pytest.param(swing, marks=thorough),
]


def assert_same(warm, cold, atol=1e-6):
    assert warm.success and cold.success
    assert jax.tree.structure(warm) == jax.tree.structure(cold)
    for ours, theirs in zip(*(jax.tree.leaves((r.x, r.fun)) for r in (warm, cold)), strict=True):
        assert_allclose(ours, theirs, atol=atol)


@pytest.mark.parametrize("solve", SOLVES)
def test_a_small_change_takes_a_third_of_the_steps_and_any_start_is_solved(solve):
    earlier, cold = solve(0.0), solve(1e-3)
    warm = solve(1e-3, earlier)
    atol = 1e-4 if solve is swing else 1e-6  # A cold sparse solve gets half the cost's digits.
    assert_same(warm, cold, atol)
    assert 3 * warm.nit <= cold.nit and warm.nfev < cold.nfev
    for ours, theirs in zip(*(jax.tree.leaves(r.multipliers) for r in (warm, cold)), strict=True):
        assert_allclose(ours, theirs, atol=1e-4, rtol=1e-4)

    assert_same(solve(0.3, earlier), solve(0.3), atol)
    for spoil in (lambda v: v * np.nan, lambda v: 0.9 * v, lambda v: 0 * v):
        x, multipliers = jax.tree.map(spoil, (earlier.x, earlier.multipliers))
        again = solve(1e-3, replace(earlier, x=x, multipliers=multipliers))
        assert again.success and (solve is on_sphere or abs(again.fun - cold.fun) < 1e-6)


@pytest.mark.parametrize("solve", [QP, LP])
def test_a_program_does_not_depend_on_its_warm_start(solve):
    cold, generator = solve(0.0), np.random.default_rng(1)
    for size in (1, 1, 1, 1e3, 1e12):

        def wild(v, size=size):
            return jnp.asarray(
                size * generator.normal(size=v.shape) * (generator.random(v.shape) < 0.5)
            )

        x, multipliers = jax.tree.map(wild, (cold.x, cold.multipliers))
        assert_same(solve(0.0, replace(cold, x=x, multipliers=multipliers)), cold)
    if solve is LP:
        highs = scipy.optimize.linprog(LP.q, LP.A, LP.b, LP.E, LP.e, (0, 2))
        assert_allclose(cold.x, highs.x, atol=1e-9)


def test_the_published_answer_is_reached_from_a_nearby_problem():
    result = on_sphere(0.0, pickle.loads(pickle.dumps(on_sphere(0.05))))
    assert result.success and result.nit <= 3
    assert_allclose(result.x, [1, 4.74299963, 3.82114998, 1.37940829], atol=1e-7)


@pytest.mark.parametrize("solve", [QP, LP, on_sphere])
def test_a_problem_that_has_become_infeasible_says_so(solve):
    if solve is not on_sphere:
        assert status(solve(-1e3, solve(0.0))) == jc.Status.INFEASIBLE
    assert status(solve(np.nan, solve(0.0))) == jc.Status.NOT_FINITE


@thorough
@pytest.mark.parametrize("method", ["interior-point", "active-set"])
def test_a_warm_program_is_still_checked(method):
    def solve(curvature, upper, earlier=None):
        P = np.diag([1.0, curvature])
        return jc.quadprog(P, [-1.0, -1], bounds=(0.0, upper), method=method, warm_start=earlier)

    earlier = solve(1.0, 2.0)
    assert status(solve(-1.0, 2.0, earlier)) == jc.Status.NOT_POSITIVE_DEFINITE
    assert status(solve(0.0, np.inf, earlier)) == jc.Status.UNBOUNDED
    assert_allclose(solve(1.0, 0.5, earlier).x, 0.5)
    assert_allclose(solve(1.0, np.inf, solve(1.0, 0.5)).x, 1)


@thorough
def test_a_minimum_that_has_become_a_maximum_is_left():
    def solve(sign, earlier=None):
        return jc.minimize(
            lambda x, s: s * x[0],
            [-0.8, 0.5],
            (sign,),
            eq=lambda x, s: x @ x - 1,
            warm_start=earlier,
        )

    turned = solve(-1.0, solve(1.0))
    assert turned.success
    assert_allclose(turned.x, [1, 0], atol=1e-8)


@thorough
def test_small_units_are_told_from_an_answer_of_zero():
    units = np.array([1e-12, 1e3, 1, 1])

    def solve(change, earlier=None):
        def cost(x, change):
            y = x / units
            return jnp.cosh(y[0] - 1 - change) + (y[1] - 3) ** 2 + jnp.cosh(y[2] + y[3]) + y[2] ** 2

        options = {"ineq": lambda x, _: 2e3 - x[1], "warm_start": earlier}
        return jc.minimize(cost, units / 2, (change,), **options)

    earlier = solve(0.0)
    for zero in (0, 1e-17, 1e-40):
        warm = solve(1e-3, replace(earlier, x=earlier.x.at[2:].set(zero)))
        assert warm.success and warm.nit <= 2
        assert_allclose(warm.x / units, [1.001, 2, 0, 0], atol=1e-12)


@thorough
def test_a_bound_that_the_step_would_cross_becomes_active():
    def solve(target, earlier=None):
        return jc.minimize(
            lambda x, t: jnp.sum((x - t * jnp.arange(3.0)) ** 2),
            np.zeros(3),
            (target,),
            eq=lambda x, t: x[0] - x[1] / 2,
            bounds=[(-1, 1)] * 3,
            warm_start=earlier,
        )

    assert solve(0.55, solve(0.45)).nit == 2
    for before in (0.45, 0.0, 1e-30):
        warm = solve(0.55, solve(before))
        assert warm.success and warm.nit < solve(0.55).nit
        assert_allclose(warm.x, [0.22, 0.44, 1], atol=1e-14)


@thorough
def test_a_point_outside_the_new_domain_gives_way_to_x0_and_fixed_values_stay():
    def solve(edge, level, earlier=None):
        def cost(p, edge):
            return p["a"] - jnp.log(p["a"] - edge) + (p["a"] - edge - p["b"]) ** 2

        return jc.minimize(cost, {"a": 9.0, "b": level}, (edge,), fixed=["b"], warm_start=earlier)

    result = solve(5.0, 1.0, solve(0.0, 2.0))
    assert result.success
    assert_allclose([result.x["a"], result.x["b"]], [6, 1])


@thorough
def test_an_earlier_integer_point_is_the_one_to_beat():
    generator = np.random.default_rng(0)
    weights, worth = generator.uniform(1, 9, (3, 18)), generator.uniform(1, 9, 18)

    def solve(room, earlier=None):
        limits = np.full(3, room)
        return jc.linprog(-worth, weights, limits, bounds=(0, 1), integrality=1, warm_start=earlier)

    earlier = solve(40.0)
    assert solve(40.0, earlier).nit < earlier.nit
    for room in (30.0, 50.0):
        assert_same(solve(room, earlier), solve(room))


@thorough
@pytest.mark.parametrize("solve", [QP, LP, on_sphere, Program(jc.quadprog, None, dtype="f")])
def test_a_scan_carries_it_and_has_the_cold_derivatives(solve):
    changes = jnp.linspace(0, 0.1, 6)

    def total(scale):
        def step(last, change):
            result = solve(scale * change, last)
            return result, (jnp.sum(result.x**2), result.success)

        sizes, successes = jax.lax.scan(step, solve(0.0), changes)[1]
        return sizes.sum(), successes

    def cold(scale):
        return sum(float(jnp.sum(solve(scale * float(c)).x ** 2)) for c in changes)

    (value, successes), slope = jax.jit(jax.value_and_grad(total, has_aux=True))(1.0)
    assert successes.all()
    assert_allclose(value, cold(1.0), rtol=1e-4)
    if value.dtype == float:
        assert_allclose(slope, (cold(1 + 1e-4) - cold(1 - 1e-4)) / 2e-4, rtol=1e-4)


@thorough
@pytest.mark.parametrize("solve", [QP, LP, on_sphere])
def test_a_batch_of_warm_starts(solve):
    changes = jnp.array([0, 0.01, 1.0])
    earlier = jax.tree.map(lambda *v: jnp.stack(v), *(solve(c) for c in (0.0, 0.02, 0.0)))
    batch = jax.vmap(solve)(changes, earlier)
    for change, warm in zip(changes.tolist(), batch, strict=True):
        assert_same(warm, solve(change))


@thorough
@pytest.mark.parametrize("solve", [QP, on_sphere])
def test_its_steps_are_counted_shown_and_limited(solve):
    earlier, seen = solve(0.0), []
    result = solve(
        0.3, earlier, history=True, max_steps=30, callback=lambda s: seen.append(int(s.nit))
    )
    nit = int(result.nit)
    assert result.success and nit >= 2 and seen == list(range(1, nit + 1))
    assert np.isfinite(result.history.fun[: nit + 1]).all() and np.isnan(
        result.history.fun[nit + 1]
    )
    assert_allclose(result.history.x[nit], result.x)
    short = solve(0.3, earlier, max_steps=1)
    assert status(short) == jc.Status.MAX_STEPS and short.nit == 1


@thorough
def test_stepping_and_intervals_take_one():
    def cost(x):
        return jnp.sum((x - 1) ** 2) / 2

    options = {"eq": lambda x: x[0] - x[1]}
    options["warm_start"] = jc.minimize(cost, [0.0, 3], **options)
    stepper = jc.start(jc.minimize, cost, [0.0, 3], **options)
    assert stepper.done and stepper.step().result.success
    assert_allclose(jc.intervals(jc.minimize, cost, [0.0, 3], **options).upper, 1 + 0.5**0.5, 1e-4)


def test_a_result_of_another_shape_is_refused():
    earlier = QP(0.0)
    with pytest.raises(TypeError, match="whole result"):
        QP(0.0, earlier.x)
    with pytest.raises(ValueError, match="is a batch"):
        QP(0.0, jax.tree.map(lambda v: jnp.stack([v, v]), earlier))
    with pytest.raises(ValueError, match=r"unknowns: shape \(12,\).*shape \(4,\)"):
        on_sphere(0.0, earlier)
    with pytest.raises(ValueError, match=r"equalities: shape \(2,\).*none"):
        jc.quadprog(QP.P, QP.q, QP.A, QP.b, warm_start=earlier)
    with pytest.raises(ValueError, match=r"inequalities: shape \(6,\).*shape \(5,\)"):
        jc.quadprog(QP.P, QP.q, QP.A[1:], QP.b[1:], QP.E, QP.e, warm_start=earlier)
    with pytest.raises(TypeError, match="earlier result's x"):
        jc.least_squares(jnp.sin, 1.0, warm_start=earlier)


@thorough
@pytest.mark.parametrize("method", ["interior-point", "active-set"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_start_far_along_a_flat_direction_hides_no_slope(method, dtype):
    def solve(slope, upper, earlier=None):
        P, q = np.array([[1, -1], [-1, 1]], dtype), np.full(2, slope, dtype)
        return jc.quadprog(P, q, bounds=(0.0, upper), method=method, warm_start=earlier)

    for upper in (1.0, 1e2, 1e4, 1e6, 1e12, np.inf):
        far = solve(-1, upper)
        for slope in (1, 0.01):
            assert_same(solve(slope, upper, far), solve(slope, upper), 1e-3)
        assert status(solve(-1, np.inf, far)) == jc.Status.UNBOUNDED


def test_a_start_may_be_written_as_a_list():
    cold = QP(0.0)
    assert_same(QP(0.0, replace(cold, x=cold.x.tolist())), cold)


@thorough
def test_a_constant_integer_row_is_no_change_of_shape():
    def solve(earlier):
        given = {"ineq": lambda x: (1 - x[0], 1), "warm_start": earlier}
        return jc.minimize(lambda x: jnp.sum((x - 2) ** 2), np.zeros(2), **given)

    assert_allclose(solve(solve(None)).x, [1, 2])
