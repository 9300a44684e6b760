"""Programs are padded to one shape, with empty rows and fixed unknowns, so they compile once."""

import itertools

import jax
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxopt_course as jc
from jaxopt_course.engine.batching.kernel import PRIMITIVES
from jaxopt_course.tracing.jaxprs import Program
from tests.harness import LINPROG, QUADPROG, both_precisions, each, status, thorough

N, UB, EQ, INF = 6, 7, 3, np.inf
seeds = st.integers(0, 2**32 - 1)


def padded(c, A_ub=(), b_ub=(), A_eq=(), b_eq=(), bounds=(0, INF), P=None, dtype=np.float64):
    def fill(array, *shape):
        array = np.array(array, dtype, ndmin=len(shape))
        return np.pad(
            array, [(0, want - have) for want, have in zip(shape, array.shape, strict=True)]
        )

    linear = fill(c, N), fill(A_ub, UB, N), fill(b_ub, UB), fill(A_eq, EQ, N), fill(b_eq, EQ)
    pairs = fill(np.broadcast_to(bounds, (len(c), 2)), N, 2)
    return (*([] if P is None else [fill(P, N, N)]), *linear, pairs)


def random_program(seed):
    """Small whole numbers make ties, degenerate vertices, and dependent and empty rows common."""
    generator = np.random.default_rng(seed)

    def draw(*shape):
        return generator.integers(-3, 4, shape) * (generator.random(shape) < 0.7)

    A_ub, A_eq, inside = draw(UB, N), draw(EQ, N) * (generator.random((EQ, 1)) < 0.6), abs(draw(N))
    A_eq[2] = A_eq[0] - A_eq[1]
    b_ub = A_ub @ inside + generator.choice([0, 0, 1, 3, -2], UB, p=[0.3, 0.2, 0.2, 0.2, 0.1])
    bounds = np.c_[generator.choice([0, 0, -2, -INF], N), generator.choice([3, 5, INF, INF], N)]
    return draw(N), A_ub, b_ub, A_eq, A_eq @ inside, bounds


def highs(c, *rest, **options):
    """Feasibility is settled first, since HiGHS may not tell infeasible from unbounded."""
    feasible = scipy.optimize.linprog(0 * c, *rest, **options)
    if feasible.status:
        return jc.Status.INFEASIBLE, None
    found = scipy.optimize.linprog(c, *rest, **options)
    return (jc.Status.UNBOUNDED if found.status else jc.Status.CONVERGED), found.fun


def check_multipliers(result, gradient, A_ub, b_ub, A_eq, error):
    eq, ineq, lower, upper = result.multipliers
    error *= 1 + max(abs(gradient).max(), ineq.max())
    assert min(ineq.min(), lower.min(), upper.min()) >= 0 and result.violation <= error
    assert_allclose(gradient, eq @ A_eq - ineq @ A_ub + lower - upper, atol=error)
    assert_allclose(ineq * (b_ub - A_ub @ result.x), 0, atol=error)


@each(LINPROG, usually=("linprog-simplex",))
@both_precisions(np.float64)
@settings(max_examples=150)
@given(seed=seeds)
def test_random_linear_programs_agree_with_highs(solver, dtype, seed):
    program = random_program(seed)
    result = jc.linprog(*padded(*program, dtype=dtype), method=solver.method)
    expected, optimum = highs(*program)
    assert status(result) == expected and result.x.dtype == dtype
    if result.success:
        error = 1e-8 if dtype == np.float64 else 2e-3
        assert_allclose(result.fun, optimum, rtol=error, atol=error)
        check_multipliers(result, *program[:4], 10 * error)


@each(QUADPROG)
@both_precisions(np.float64)
@settings(max_examples=150)
@given(seed=seeds)
@pytest.mark.thorough
def test_random_quadratic_programs_meet_the_kkt_conditions(solver, dtype, seed):
    q, A_ub, b_ub, A_eq, _, bounds = program = random_program(seed)
    root = np.random.default_rng(seed).integers(-2, 3, (seed % 7, N))
    P = root.T @ root
    result = jc.quadprog(*padded(*program, P=P, dtype=dtype), method=solver.method)
    expected = highs(0 * q, *program[1:])[0]
    rays = np.where(np.isfinite(bounds), 0, np.sign(bounds))
    flat = np.r_[A_eq, root]
    if (
        expected == jc.Status.CONVERGED
        and highs(q, A_ub, 0 * b_ub, flat, 0 * flat[:, 0], rays)[1] < -1e-9
    ):
        expected = jc.Status.UNBOUNDED
    assert status(result) == expected
    if result.success:
        check_multipliers(
            result, P @ result.x + q, A_ub, b_ub, A_eq, 1e-5 if dtype == np.float64 else 3e-2
        )


@each(LINPROG, usually=("linprog-simplex",))
def test_known_programs(solver):
    def solve(*arguments, **named):
        return jc.linprog(*padded(*arguments, **named), method=solver.method)

    beale = (
        [-0.75, 150, -0.02, 6],
        [[0.25, -60, -0.04, 9], [0.5, -90, -0.02, 3], [0, 0, 1, 0]],
        [0, 0, 1],
    )
    assert_allclose(solve(*beale).fun, -0.05)
    assert status(solve([4], [[2]], [4], [[0], [-8]], [3, 2])) == jc.Status.INFEASIBLE
    assert status(solve([np.nan])) == jc.Status.NOT_FINITE
    assert solve([-1], [[1], [1]], [INF, 2]).fun == pytest.approx(-2)
    rows, units = np.array([1e-9, 1e7]), np.array([1e6, 1e-5])
    A, b = np.array([[1, 1], [2, 1]]) * np.outer(rows, units), rows * [4, 6]
    assert_allclose(solve(1e-12 * units * [-3, -2], A, b).x[:2] * units, [2, 2])


@pytest.mark.thorough
@each(QUADPROG)
def test_a_program_that_is_not_convex_is_reported(solver):
    for P in ([[1, 2], [2, 1]], [[1e6, 0], [0, -1e-6]], [[0, 1], [1, 0]]):
        result = jc.quadprog(*padded([0, 0], bounds=(-1, 1), P=P), method=solver.method)
        assert status(result) == jc.Status.NOT_POSITIVE_DEFINITE


@pytest.mark.thorough
def test_the_history_of_the_simplex_method_is_its_vertices():
    result = jc.linprog([-3, -2], [[1, 1], [2, 1]], [4, 6], history=True)
    assert_allclose(result.history.x[: result.nit + 1], [[0, 0], [3, 0], [2, 2]])


@pytest.mark.thorough
def test_derivatives_with_respect_to_every_input():
    generator = np.random.default_rng(1)
    inputs = (
        np.diag([2.0, 1, 3, 1]) + 0.1,
        np.array([-9.0, -8, 1, 5]),
        np.array([[1.0, 1, 0, 0], [0, 0, 1, 1]]),
        np.array([3.0, 50]),
        np.array([[1.0, -1, 1, 0]]),
        np.array([1.0]),
        np.tile([-1.0, 9], (4, 1)),
    )
    tangents = tuple(generator.normal(size=a.shape) for a in inputs)
    run = jax.jit(lambda inputs: jax.jvp(lambda *a: jc.quadprog(*a).x, inputs, tangents))
    ahead, behind = (
        run(tuple(a + h * t for a, t in zip(inputs, tangents, strict=True)))[0]
        for h in (1e-4, -1e-4)
    )
    assert_allclose(run(inputs)[1], (ahead - behind) / 2e-4, atol=1e-5)


@pytest.mark.parametrize("entry", [thorough(jc.linprog), jc.quadprog])
@pytest.mark.thorough
def test_a_larger_program_agrees_between_the_methods(entry):
    generator = np.random.default_rng(0)
    A, root = generator.normal(size=(50, 30)), generator.normal(size=(10, 30))
    arguments = [root.T @ root] * (entry is jc.quadprog) + [
        generator.normal(size=30),
        A[:45],
        np.ones(45),
        A[45:],
        np.zeros(5),
        (-1, 1),
    ]
    results = [entry(*arguments, method=s.method) for s in LINPROG + QUADPROG if s.entry is entry]
    assert all(result.success for result in results)
    assert_allclose(results[0].x, results[1].x, atol=1e-7)


INTEGRALITY = [1, 1, 1, 1, 0, 0]


@pytest.mark.thorough
@pytest.mark.xdist_group("integers")
@settings(max_examples=100)
@given(seed=seeds)
def test_random_integer_programs_agree_with_highs(seed):
    c, A_ub, b_ub, A_eq, b_eq, bounds = random_program(seed)
    program = c, A_ub, b_ub + 0.5, A_eq, b_eq * (seed % 3) / 2, np.clip(bounds, -6.5, 6.5)
    result = jc.linprog(*padded(*program), integrality=INTEGRALITY)
    # HiGHS goes wrong if an integer's bound is not a whole number.
    rounded = np.where(np.array(INTEGRALITY)[:, None], np.trunc(program[-1]), program[-1])
    expected, optimum = highs(*program[:-1], rounded, integrality=INTEGRALITY)
    assert status(result) == expected
    if result.success:
        assert_allclose([result.fun, result.lower_bound], optimum, atol=1e-5)
        assert (result.x[:4] == np.round(result.x[:4])).all() and result.violation < 1e-9


KNAPSACK = -np.array([17, 23, 29, 37]), [[18, 24, 31, 39]], [1000.5]


@pytest.mark.xdist_group("integers")
def test_an_unfinished_search_does_not_claim_the_optimum():
    optimum = scipy.optimize.linprog(*KNAPSACK, integrality=1, options={"mip_rel_gap": 0}).fun
    program = padded(*KNAPSACK)
    assert jc.linprog(*program, integrality=INTEGRALITY).fun == optimum
    short = jc.linprog(*program, integrality=INTEGRALITY, max_steps=3)
    assert status(short) == jc.Status.MAX_STEPS and short.lower_bound <= optimum
    cramped = jc.linprog(*program, integrality=INTEGRALITY, method=jc.Simplex(max_open_nodes=1))
    assert status(cramped) == jc.Status.STALLED and "max_open_nodes" in cramped.message
    assert cramped.lower_bound <= optimum <= cramped.fun
    assert status(jc.linprog(*padded([-1]), integrality=INTEGRALITY)) == jc.Status.UNBOUNDED
    between = padded([1], bounds=(0.2, 0.8))
    assert status(jc.linprog(*between, integrality=INTEGRALITY)) == jc.Status.INFEASIBLE


@each(LINPROG + QUADPROG)
def test_a_small_program_uses_only_what_the_single_kernel_allows(solver):
    costs = [np.eye(10)] * (solver.entry is jc.quadprog) + [np.ones(10)]
    plan, (x0,), problem, limits, _ = solver.entry.prepare(
        *costs, np.ones((20, 10)), np.ones(20), method=solver.method
    )
    assert Program.trace(plan.loop(problem, limits).solve, x0)[0].primitives <= PRIMITIVES


@pytest.mark.thorough
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_big_m_does_not_pass_off_a_rounded_point(dtype):
    """Open at most two of three depots, each of which may ship only if it is open."""
    ships, demands = np.kron(np.eye(3), np.ones(3)), np.tile(np.eye(3), 3)
    bounds, solved = [(0, 1)] * 3 + [(0, None)] * 9, []
    for seed, big in itertools.product(range(8), (1e3, 1e6, 1e8, 1e10)):
        generator = np.random.default_rng(seed)
        rents, (*prices, need) = generator.uniform(-20, 100, 3), generator.uniform(1, 10, (4, 3))
        choices = [list(s) for k in (1, 2) for s in itertools.combinations(range(3), k)]
        least = min(rents[s].sum() + np.array(prices)[s].min(0) @ need for s in choices)
        rows = np.block([[-big * np.eye(3), ships], [np.ones(3), np.zeros(9)]])
        data = np.append(rents, prices), rows, [0, 0, 0, 2], np.c_[np.zeros((3, 3)), demands], need
        result = jc.linprog(*map(dtype, data), bounds, integrality=[1] * 3 + [0] * 9)
        assert result.lower_bound <= least + 1e-3 and result.violation < 1e-3
        assert not result.success or abs(result.fun - least) < 1e-3
        solved.append(result.success)
    assert np.mean(solved) > 0.9
    for big in 10.0 ** np.arange(2, 11):
        data = [100, 2], [[-big, 1]], [0], [[0, 1]], [3]
        result = jc.linprog(*map(dtype, data), [(0, 1), (0, None)], integrality=[1, 0])
        assert result.success and result.x.tolist() == [1, 3]


@pytest.mark.thorough
def test_a_quadratic_program_far_from_the_origin_in_float32():
    result = jc.quadprog(
        np.eye(2, dtype=np.float32), np.float32([-1001, -999]), bounds=(1000, None)
    )
    assert result.success
    assert_allclose(result.x, [1001, 1000], atol=1e-3)


@pytest.mark.thorough
@each(LINPROG)
@both_precisions(np.float64)
def test_one_huge_cost_or_demand_proves_nothing(solver, dtype):
    for seed, huge in itertools.product(range(5), [1e4, 1e6, 1e9, 1e12]):
        generator = np.random.default_rng(seed)
        c, A, b = generator.normal(size=5), generator.normal(size=(6, 5)), generator.random(6)
        bounds = [(-3, 3)] * 5 + [(0, INF)]
        penalised = np.r_[c, huge], np.c_[A, -np.ones(6)], b
        demanding = np.r_[c, 1], np.r_[np.c_[A, 0 * b], [[1] * 5 + [-1]]], np.r_[b, -huge]
        for program in penalised, demanding:
            arguments = padded(*program, bounds=bounds, dtype=dtype)
            result = jc.linprog(*arguments, method=solver.method)
            if not result.success:
                assert status(result) == jc.Status.STALLED and huge * np.finfo(dtype).eps > 1e-4
                continue
            optimum = scipy.optimize.linprog(*program, bounds=bounds).fun
            assert_allclose(result.fun, optimum, rtol=1e-7 if dtype == np.float64 else 5e-3)
