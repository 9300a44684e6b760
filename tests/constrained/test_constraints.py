from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_course as jc
from benchmarks import cops
from tests.harness import both_precisions, status

INF = np.inf


def test_hock_schittkowski_71_with_its_multipliers_and_derivatives():
    def cost(x, _):
        return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]

    def solve(radius, product, low):
        result = jc.minimize(
            cost,
            [1, 5, 5, 1],
            (radius,),
            bounds=jc.Bounds(low, 5),
            eq=lambda x, radius: {"sphere": x @ x - radius},
            ineq=lambda x, _: jnp.prod(x) - product,
        )
        return jnp.append(result.x, jnp.stack([result.multipliers.ineq, result.fun])), result

    run, data = (
        jax.jit(jax.jacrev(lambda data: solve(*data), has_aux=True)),
        np.array([40.0, 25, 1]),
    )
    slopes, result = run(data)
    eq, ineq, lower, upper = result.multipliers
    assert result.success and result.violation < 1e-13 and result.x[0] == 1
    assert_allclose([result.fun, *result.x], [17.0140173, 1, 4.7429996, 3.8211500, 1.3794083], 1e-7)
    pull = eq["sphere"] * 2 * result.x + ineq * 25 / result.x + lower - upper
    assert_allclose(jax.grad(cost)(result.x, None), pull)
    assert_allclose(slopes[-1], [eq["sphere"], ineq, lower.sum()])
    for i, h in enumerate(1e-5 * np.eye(3)):
        ahead, behind = (
            np.append(r.x, r.multipliers.ineq) for r in (run(data + h)[1], run(data - h)[1])
        )
        assert_allclose(slopes[:-1, i], (ahead - behind) / 2e-5, atol=1e-7)


def quadratic(x, matrix, rows, b, bend):
    return x @ matrix @ x


def surface(x, matrix, rows, b, bend):
    return rows @ x + bend * (x @ x) - b


@pytest.mark.xdist_group("equalities")
@pytest.mark.thorough
def test_the_smallest_eigenvalue_and_not_another():
    matrix = np.random.default_rng(0).normal(size=(4, 4))
    values, vectors = np.linalg.eigh(matrix + matrix.T)
    for x0 in [*vectors.T, np.zeros(4), np.full(4, 30.0)]:  # The sphere is given three times.
        args = matrix + matrix.T, np.zeros((3, 4)), np.arange(1.0, 4), np.arange(1.0, 4)
        result = jc.minimize(quadratic, x0, args, eq=surface)
        assert result.success, result
        assert_allclose(result.fun, values[0], rtol=1e-13)


@pytest.mark.thorough
@pytest.mark.xdist_group("equalities")
def test_least_norm_with_a_redundant_row_and_with_a_contradictory_one():
    rows = np.array([[1.0, 2, 3, 4], [0, 1, 0, -1], [1, 3, 3, 3]])

    def solve(b, matrix):
        return jc.minimize(
            quadratic, np.ones(4), (matrix, rows, np.array(b), np.zeros(3)), eq=surface
        )

    result = solve([1.0, 2, 3], np.eye(4))
    assert result.success and result.nit == 1
    assert_allclose(result.x, np.linalg.pinv(rows) @ [1, 2, 3], atol=1e-14)
    assert status(solve([1.0, 2, 4], np.eye(4))) == jc.Status.INFEASIBLE
    assert status(solve([1.0, 2, 3], -np.eye(4))) == jc.Status.UNBOUNDED


# Each gives the cost, two inequalities and an equality.
PROBLEMS = {
    "disc": lambda u, v: (100 * (v - u**2) ** 2 + (1 - u) ** 2, 1 - u**2 - v**2, 1, 0),
    "inactive": lambda u, v: ((v - u**2) ** 2 + (1 - u) ** 2, 9 - u**2 - v**2, 1, 0),
    "apart": lambda u, v: (u**2 + v**2, u - 1, -u, 0),
    "pinched": lambda u, v: (u**2 + v**2, u - 1, 1 - u, 0),
    "touching": lambda u, v: ((u - 1) ** 2 + v**2, u - 1, 1, 0),
    "maratos": lambda u, v: (2 * (u**2 + v**2 - 1) - u, 1, 1, u**2 + v**2 - 1),
    "jam": lambda u, v: (u, u**2 - 1, u - 0.5, v),
    "dome": lambda u, v: (-(u**2) - 2 * v**2, 1 - u**2 - v**2, v + 0.5 * u**2 + 2, 0),
    "inflection": lambda u, v: (u**3, u + 2, 1, v),
    "faint": lambda u, v: (1e9 * (u - 1) ** 2 - 1e-3 * v**2, 1 - v, 1 + v, 0),
    "ramp": lambda u, v: (-u, v, 1, u - 2 * v),
}


def coefficients(name):
    """Those of uⁱvʲ, so that every problem is the same small program."""
    u, v = np.mgrid[-2:3, -1:2].reshape(2, -1).astype(float)
    values = np.stack(np.broadcast_arrays(*PROBLEMS[name](u, v)), axis=1)
    powers = np.polynomial.polynomial.polyvander2d(u, v, [4, 2])
    found = np.linalg.solve(powers, values).T
    return np.where(abs(found) > 1e-14 * abs(found).max(axis=1, keepdims=True), found, 0)


def parts(x, coefficients, unit):
    u, v = x / unit
    powers = jnp.outer(jnp.stack([u**k for k in range(5)]), jnp.stack([v**k for k in range(3)]))
    return coefficients @ powers.ravel()


@pytest.mark.thorough
@both_precisions(np.float32)
def test_hard_constraints(dtype):
    def solve(name, x0, scale=(1, 1, 1, 1), unit=1):
        args = (np.array(scale)[:, None] * coefficients(name)).astype(dtype), dtype(unit)
        return jc.minimize(
            lambda *a: parts(*a)[0],
            np.array(x0, dtype) * dtype(unit),
            args,
            ineq=lambda *a: parts(*a)[1:3],
            eq=lambda *a: parts(*a)[3],
        )

    error = 1e-7 if dtype == np.float64 else 1e-4
    for name, x0, expected in [
        ("inactive", (-1.2, 1), (1, 1)),
        ("pinched", (5, 5), (1, 0)),
        ("touching", (5, 5), (1, 0)),
        ("maratos", (0.6, 0.8), (1, 0)),
        ("jam", (-2, 1), (1, 0)),
        ("dome", (0, 0), (0, 1)),
        ("inflection", (1, 1), (2, 0)),
    ]:
        result = solve(name, x0)
        assert result.success and result.x.dtype == dtype, (name, result)
        assert_allclose(abs(result.x), expected, atol=error, err_msg=name)
    for scale, unit in [
        ((1, 1), 1),
        ((1e-12, 1), 1),
        ((1e12, 1e-6), 1),
        ((1, 1e9), 1e-6),
        ((1, 1), 1e6),
    ]:
        result = solve("disc", (-1.2, 1), (*scale, 1, 1), unit)
        assert result.success, (scale, unit, result)
        assert_allclose(result.x / unit, (0.78641515, 0.61769831), atol=error)
    if dtype == np.float64:  # A maximum in v, beside terms in u that are 10¹² times as large.
        faint = solve("faint", (3, 0))
        assert faint.success
        assert_allclose(abs(faint.x), (1, 1), atol=error)
    apart = solve("apart", (3, 3))
    assert status(apart) == jc.Status.INFEASIBLE and abs(apart.violation - 0.5) < error
    # In float32 the fourth powers overflow long before the solver would give up.
    ramp = solve("ramp", (1, 1))
    assert status(ramp) == jc.Status.UNBOUNDED if dtype == np.float64 else not ramp.success


@pytest.mark.thorough
def test_a_restart_beside_the_solution_keeps_the_curvature_of_the_constraint():
    """The cost does not depend on x[2], so only the constraint's multiplier holds it."""
    result = jc.minimize(
        lambda x: (x[0] - 1) ** 2 / 100 + (x[1] - x[0] ** 2) ** 2,
        [2.0, 2, 2],
        eq=lambda x: x[0] + x[2] ** 2 + 1,
    )
    assert result.success
    assert_allclose(result.x, [-1, 1, 0], atol=1e-7)


@pytest.mark.thorough
def test_an_inactive_constraint_with_a_huge_value_holds_nothing_back():
    result = jc.minimize(
        jnp.sum, np.ones(2), bounds=(1e-3, INF), ineq=lambda x: np.array([60, 40]) @ x**-3 - 1
    )
    assert result.success and result.multipliers.ineq == 0
    assert_allclose(result.x, 1e-3, rtol=1e-9)


@pytest.mark.thorough
def test_a_sloping_valley_along_the_constraints_is_no_success():
    def misfit(p, matrix, y):
        return jnp.sum((matrix @ p[:3] + p[3] - y) ** 2)

    def fixed_level(p, matrix, y):
        return p[3] - 1

    generator, u = np.random.default_rng(0), np.arange(35.0)
    y = 3 + 0.5 * u + 0.02 * u**2 + generator.normal(0, 0.3, 35)
    least = np.polyfit(u, y, 2, full=True)[1][0]
    for offset in [0, 100, 1e5, 1e7, 1.7e9]:
        data = np.vander(u + offset, 3, increasing=True), y
        for distance in np.repeat([1e-2, 1, 1e4], 3):
            result = jc.minimize(misfit, generator.normal(0, distance, 4), data, eq=fixed_level)
            assert result.fun < 1.05 * least if result.success else "Centre" in result.message
            assert result.success or offset > 100


@pytest.mark.thorough
def test_a_state_that_starts_on_its_bound_leaves_no_interior():
    """Goddard's rocket, on a grid so coarse that its height is 1e-4 short of the true one."""
    problem = cops.rocket(100)
    result = jc.minimize(
        partial(problem.cost, jnp),
        problem.start,
        bounds=problem.bounds,
        eq=partial(problem.eq, jnp),
    )
    assert result.success
    assert_allclose(result.fun, -1.01283, atol=2e-4)


@pytest.mark.thorough
def test_a_local_minimum_of_the_violation_is_not_the_end():
    """x³ − 3x + 3 has a minimum of one at the start's side, and its root beyond a hump."""
    result = jc.minimize(lambda x: x @ x, [0.5, 1.0], eq=lambda x: x[0] ** 3 - 3 * x[0] + 3)
    assert result.success
    assert_allclose(result.x, [np.roots([1, 0, -3, 3]).real.min(), 0], atol=1e-12)


@pytest.mark.thorough
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("has_sum", [True, False])
def test_an_entropy_that_is_steep_near_its_bound(dtype, has_sum):
    """The shares are e^(−cost), normalised if they have to add up to one."""

    def solve(gap):
        sums = {"eq": lambda x: x.sum() - 1} if has_sum else {}
        return jc.minimize(
            lambda x: x @ jnp.log(x) + gap * x[1], dtype([0.5, 0.5]), bounds=(0, 1), **sums
        )

    gaps = np.linspace(1, 7 if dtype is np.float32 else 16, 61)
    found = jax.jit(jax.vmap(solve))(dtype(gaps))
    assert found.success.all()
    expected = 1 / (1 + np.exp(gaps)) if has_sum else np.exp(-1 - gaps)
    assert_allclose(found.x[:, 1], expected, rtol=1e-3)


@pytest.mark.thorough
def test_a_huge_unknown_excuses_no_violation():
    """The cost falls toward zero as the bars thicken for ever."""

    def balance(x):
        areas, moves = x[:2], x[2:]
        return [
            areas[0] * moves[0] + areas[1] * (moves[0] - moves[1]),
            areas[1] * (moves[1] - moves[0]) - 1,
        ]

    starts = np.random.default_rng(0).uniform(0.1, 3, (32, 4))
    box = jc.Bounds([0, 0, -np.inf, -np.inf], np.inf)
    found = jax.vmap(lambda x0: jc.minimize(lambda x: x[3], x0, bounds=box, eq=balance))(starts)
    assert np.all(~found.success | (found.violation < 1e-6))


@pytest.mark.thorough
@pytest.mark.parametrize(("dtype", "gaps"), [(np.float32, [8, 12, 30]), (np.float64, [12, 30, 60])])
def test_trace_amounts_have_their_own_digits_and_derivatives(dtype, gaps):
    def solve(energies):
        def cost(x):
            return x @ (jnp.log(x) + energies)

        start = np.full(6, 1 / 6, dtype)
        return jc.minimize(cost, start, bounds=(0, None), eq=lambda x: x.sum() - 1).x

    both, change = jax.jit(lambda e, de: jax.jvp(solve, (e,), (de,))), np.arange(6, dtype=dtype)
    for gap in gaps:
        energies = dtype([0, 1, 2, gap, gap + 1, gap + 3])
        expected = jax.jvp(lambda e: jax.nn.softmax(-e), (energies,), (change,))
        assert_allclose(both(energies, change), expected, rtol=1e-3)


@pytest.mark.thorough
def test_a_maximum_is_no_success_however_small_an_unknown_starts():
    for tiny in (0, 1e-12, 1e-29, 1e-100):
        result = jc.minimize(lambda x: -x[0], [-1.0, tiny], eq=lambda x: x @ x - 1)
        assert result.x[0] > 0 or not result.success
