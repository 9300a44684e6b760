"""`jc.black_box` with each entry point and under each transform."""

import math
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
from numpy.testing import assert_allclose

import jaxopt_course as jc
from tests.harness import both_precisions, status

TIMES = np.linspace(0, 4, 30)
DATA = 3 * np.exp(-0.7 * TIMES) + 0.5 + 0.01 * np.random.default_rng(0).normal(size=30)
SAMPLE = np.random.default_rng(1).normal(5, 2, 200)


def decay(t, height, rate, base, xp=np):
    return height * xp.exp(-rate * t) + base


def traced_decay(t, height, rate, base):
    return decay(t, height, rate, base, jnp)


class Watched:
    """It keeps the first argument of each call."""

    def __init__(self, function):
        self.function, self.seen = function, []

    def __call__(self, x, *args):
        self.seen.append(np.array(x))
        return self.function(x, *args)


@both_precisions(np.float32)
def test_a_likelihood_from_scipy_has_its_errors_and_counts_its_calls(dtype):
    cost = Watched(lambda p, sample: -scipy.stats.norm.logpdf(sample, *p).sum())
    with jax.enable_x64(dtype == np.float64):
        result = jc.minimize(jc.black_box(cost), [0, 1], (SAMPLE,), errors=True)
    assert result.success and result.x.dtype == dtype and result.nfev == len(cost.seen) < 150
    assert {x.dtype for x in cost.seen} == {np.dtype("float64")}
    assert_allclose(result.x, [SAMPLE.mean(), SAMPLE.std()], rtol=1e-6)
    assert_allclose(result.stderr, SAMPLE.std() / np.sqrt([200, 400]), rtol=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sigma": 0.01 + TIMES / 100, "absolute_sigma": True},
        {"loss": jc.SoftL1(0.01)},
        {"fixed": ["base"]},
        {"bounds": (0, [9, 0.6, 9])},
        {"noise": "poisson"},
        {"eq": lambda p: p[0] - 5 * p[2]},
    ],
    ids=lambda options: "-".join(options),
)
def test_a_fit_agrees_with_the_same_model_in_jax(options):
    calls = []

    def model(t, height, rate, base):
        calls.append(rate)
        return decay(t, height, rate, base)

    fit = jc.curve_fit(jc.black_box(model), TIMES, DATA, [2.5, 0.55, 0.4], **options)
    exact = jc.curve_fit(traced_decay, TIMES, DATA, [2.5, 0.55, 0.4], **options)
    assert fit.success and fit.nfev == len(calls) and "rate" in repr(fit)
    assert_allclose(fit.x, exact.x, rtol=1e-6)
    assert_allclose(fit.covariance, exact.covariance, rtol=1e-4, atol=1e-14)


@pytest.mark.thorough
def test_a_fit_takes_at_most_twice_the_calls_of_scipy():
    ours, theirs = (Watched(lambda p: decay(TIMES, *p) - DATA) for _ in range(2))
    assert jc.least_squares(jc.black_box(ours), [1, 1, 1]).nfev == len(ours.seen)
    scipy.optimize.least_squares(theirs, [1, 1, 1])
    assert len(ours.seen) <= 2 * len(theirs.seen)


@pytest.mark.thorough
def test_a_fit_with_no_start_counts_the_search():
    model = Watched(lambda t, rate: np.exp(-rate * t))
    fit = jc.curve_fit(jc.black_box(lambda t, rate: model(t, rate)), TIMES, np.exp(-3 * TIMES))
    assert fit.success and fit.nfev == len(model.seen)
    assert_allclose(fit.x, [3])


@pytest.mark.thorough
def test_intervals_and_propagation():
    ours = jc.intervals(jc.curve_fit, jc.black_box(decay_of_three), TIMES, DATA, [1, 1, 1])
    exact = jc.intervals(jc.curve_fit, traced_decay, TIMES, DATA, [1, 1, 1])
    assert ours.success.all()
    assert_allclose([ours.lower, ours.upper], [exact.lower, exact.upper], rtol=1e-6)
    half_life = jc.propagate(jc.black_box(lambda p: math.log(2) / p[1]), exact.result)
    assert_allclose(half_life, jc.propagate(lambda p: jnp.log(2) / p[1], exact.result), rtol=1e-8)


def decay_of_three(t, height, rate, base):
    return decay(t, height, rate, base)


@pytest.mark.thorough
def test_constraints_and_bounds_hold_for_every_call():
    """Hock and Schittkowski's problem 71 ends on a bound."""
    cost = Watched(lambda x: x[0] * x[3] * x[:3].sum() + x[2])
    sphere, product = Watched(lambda x: x @ x - 40), jc.black_box(lambda x: np.prod(x) - 25)
    options = {"eq": jc.black_box(sphere), "ineq": product, "bounds": (1, 5)}
    result = jc.minimize(jc.black_box(cost), [1, 5, 5, 1], **options)
    assert result.success and result.nfev == len(cost.seen) == len(sphere.seen)
    assert np.min(cost.seen) >= 1 and np.max(cost.seen) <= 5
    assert_allclose(result.x, [1, 4.742999637, 3.821149984, 1.379408293], rtol=1e-7)
    assert_allclose(result.multipliers.eq, -0.16146857, rtol=1e-5)


@pytest.mark.thorough
def test_a_fixed_unknown_is_never_moved_and_has_no_multiplier():
    cost = Watched(lambda x: np.sum((x - [1, 2, 3]) ** 2))
    options = {"fixed": [False, False, True], "eq": lambda x: x[0] + x[1] - 1}
    result = jc.minimize(jc.black_box(cost), [0, 0, 7], **options)
    assert_allclose(result.x, [0, 1, 7], atol=1e-8)
    assert {x[2] for x in cost.seen} == {7} and np.isnan(result.multipliers.lower[2])


GAMMA, CIRCLE = jc.black_box(math.gamma), jc.black_box(lambda x: [x @ x - 2, x[0] - x[1]])
WELLS = jc.black_box(lambda x: float(np.sum((x**2 - 1) ** 2 + x / 4)))
LOWEST = -1.0298959


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("solve", "answer"),
    [
        (lambda: jc.minimize_scalar(GAMMA, bounds=(0.5, 3)), 1.4616321),
        (lambda: jc.minimize(GAMMA, 2.0, method="nelder-mead"), 1.4616321),
        (lambda: jc.minimize(GAMMA, 2.0, method="newton"), 1.4616321),
        (lambda: jc.root(jc.black_box(lambda x: math.gamma(x) - 6), bounds=(3, 5)), 4),
        (lambda: jc.root(CIRCLE, [2, 3]), 1),
        (lambda: jc.fixed_point(jc.black_box(np.cos), [1.0, 2.0]), 0.7390851),
        (lambda: jc.multistart(WELLS, [[-2.0], [0.5], [2.0]]), LOWEST),
        (lambda: jc.minimize_global(WELLS, [(-2, 2)]), LOWEST),
        (lambda: jc.minimize(jc.black_box(lambda x: (x - 3) ** 2), 0.0, penalty=jc.L1(1.0)), 2.5),
        (lambda: jc.solve_linear(jc.black_box(lambda x: 2 * np.asarray(x)), np.ones(3)), 0.5),
        (lambda: jc.least_squares(jc.black_box(lambda z: z**2 + 4), 0.1 + 1j), 2j),
    ],
)
def test_each_entry_point(solve, answer):
    result = solve()
    assert result.success
    assert_allclose(result.x, answer, atol=1e-6)


@pytest.mark.thorough
def test_analysis_and_stepping():
    saddle = jc.black_box(lambda x: x[0] * x[1] + np.sin(x[0]) ** 4)
    assert jc.classify(saddle, [0, 0]).kind == jc.PointKind.SADDLE
    for power in (3, 4):
        assert (
            jc.classify(jc.black_box(lambda x, k: x**k), 0.0, (power,)).kind
            == jc.PointKind.DEGENERATE
        )
    assert not jc.check_convexity(WELLS, [(-2, 2)]).convex
    cost = Watched(scipy.optimize.rosen)
    stepper = jc.start(jc.minimize, jc.black_box(cost), [-1.2, 1])
    while not stepper.done:
        stepper = stepper.step()
    assert stepper.result.success and stepper.result.nfev == len(cost.seen)


@pytest.mark.thorough
def test_branch_and_bound_refuses_it():
    with pytest.raises((TypeError, ValueError), match="black box"):
        jc.minimize_global(WELLS, [(-2, 2)], method="branch-and-bound")


@pytest.mark.thorough
def test_arguments_and_outputs_of_any_kind():
    table = pd.DataFrame({"t": TIMES, "y": DATA})

    def residuals(p, table, column, count, scale):
        assert type(count) is int and isinstance(scale, float) and isinstance(p["rate"], float)
        p["both"] *= 2  # Its arrays are its own to change.
        errors = decay(table.t, p["both"][0] / 2, p["rate"], p["both"][1] / 2) - table[column]
        return errors * scale, {"worst": np.abs(errors).max(), "is_odd": count % 2 == 1}

    start = {"both": np.ones(2), "rate": 1.0}
    fit = jc.least_squares(jc.black_box(residuals), start, (table, "y", 3, 2.0), has_aux=True)
    assert fit.success and fit.aux["is_odd"]
    assert_allclose([fit.x["rate"], fit.aux["worst"]], [0.7044932, np.abs(fit.residuals).max() / 2])


@pytest.mark.thorough
def test_it_can_be_part_of_a_traced_model_and_is_differenced_in_float64():
    orders = Watched(lambda z: scipy.special.jv(0, z))
    bessel, data = jc.black_box(orders), 2 * scipy.special.jv(0, 1.3 * TIMES) + 0.01 * np.cos(TIMES)
    expected = scipy.optimize.curve_fit(lambda t, a, k: a * orders(k * t), TIMES, data, xtol=1e-12)
    with jax.enable_x64(False):
        orders.seen.clear()
        fit = jc.curve_fit(lambda t, a, k: jnp.exp(jnp.log(a)) * bessel(k * t), TIMES, data, [1, 1])
    assert fit.success and fit.nfev == len(orders.seen) < 100
    assert_allclose(fit.x, expected[0], rtol=1e-6)
    assert_allclose(fit.covariance, expected[1], rtol=1e-4)


@pytest.mark.thorough
def test_a_batch_counts_and_ends_as_single_solves_do():
    residuals = Watched(lambda p, y: decay(TIMES, *p) - y)
    box, rows = jc.black_box(residuals), DATA * np.array([[1], [2], [0.3]])

    def solve(y):
        return jc.least_squares(box, [1, 1, 1], (y,), errors=True, rescue=False)

    singles = [solve(y) for y in rows]
    for transform in (lambda f: jax.jit(jax.vmap(f)), jc.batched):
        residuals.seen.clear()
        batch = transform(solve)(rows)
        assert batch.success.all() and batch.nfev.sum() == len(residuals.seen)
        assert_allclose(batch.x, [single.x for single in singles], rtol=1e-12)
        assert_allclose(batch.stderr, [single.stderr for single in singles], rtol=1e-8)


@pytest.mark.thorough
def test_a_compiled_solve_sees_the_function_as_it_is_now():
    centre = np.array([1.0, 2.0])
    box = jc.black_box(lambda x: np.sum((x - centre) ** 2))
    solve = jax.jit(lambda x0: jc.minimize(box, x0, rescue=False).x)
    assert_allclose(solve(np.zeros(2)), [1, 2])
    centre += 1
    assert_allclose(solve(np.zeros(2)), [2, 3])


@pytest.mark.thorough
def test_the_shapes_may_change_between_solves():
    data = [1.0, 2.0]
    box = jc.black_box(lambda x: x - np.array(data))
    assert_allclose(jc.least_squares(box, 0.0).x, 1.5)
    data.append(6.0)
    assert_allclose(jc.least_squares(box, 0.0).x, 3)


@pytest.mark.thorough
def test_made_up_numbers_are_explained_and_can_be_avoided():
    box = jc.black_box(lambda x: [math.log(x - 5)])
    solve = jax.jit(lambda x0: jc.least_squares(box, x0, rescue=False).x)
    with pytest.raises(ValueError, match="Call it once yourself"):
        solve(5.5)
    box(5.5)
    assert_allclose(solve(5.5), 6)


@pytest.mark.thorough
def test_derivatives_of_the_stand_in_and_of_a_solution():
    box = jc.black_box(lambda x, a: np.sum(np.exp(x) - a * x) + x[0] * x[1])
    x, a = np.array([0.3, 0.0]), np.array([2.0, 3.0])
    assert_allclose(jax.grad(box)(x, a), np.exp(x) - a + x[::-1], rtol=1e-9)
    assert_allclose(jax.jit(jax.hessian(box))(x, a), np.diag(np.exp(x) - 1) + 1, atol=1e-5)

    def solution(cost, a, held):
        result = jc.minimize(cost, jnp.array([0, held]), (a,), fixed=[False, True], rescue=False)
        return result.x[0] + result.fun

    def exact(x, a):
        return jnp.sum(jnp.exp(x) - a * x) + x[0] * x[1]

    ours, theirs = (jax.grad(solution, (1, 2))(cost, a, 0.5) for cost in (box, exact))
    assert_allclose(np.hstack(ours), np.hstack(theirs), rtol=1e-5, atol=1e-6)


class Broken(Exception):
    pass


def test_an_exception_reaches_the_caller():
    def cost(x):
        if x[0] > 0.5:
            raise Broken("The mesh has folded.")
        return np.sum((x - 1) ** 2)

    with pytest.raises(Broken, match="The mesh has folded"):
        jc.minimize(jc.black_box(cost), [0.0])


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("solve", "kind"),
    [
        (lambda box: jc.multistart(box, [[0.0], [0.1]]), Broken),
        (lambda box: jc.minimize_global(box, [(0, 1)]), Broken),
        (lambda box: jc.minimize(box, [0.0], max_seconds=99), Broken),
        (lambda box: jax.jit(lambda x: jc.minimize(box, x).x)(0.0).item(), Exception),
    ],
)
def test_an_exception_in_any_kind_of_call(solve, kind):
    def cost(x):
        raise Broken("The mesh has folded.")

    with pytest.raises(kind, match="The mesh has folded"):
        solve(jc.black_box(cost))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("function", "error", "words"),
    [
        (lambda x: x, ValueError, r"returned shape \(2,\), where shape \(\)"),
        (lambda x: None, ValueError, "returned None"),
        (lambda x: "low", TypeError, "must return numbers"),
        (lambda x: (-1.0) ** 0.5, ValueError, "returned complex"),
    ],
)
def test_a_wrong_output_is_explained(function, error, words):
    with pytest.raises(error, match=words):
        jc.minimize(jc.black_box(function), [0.0, 1.0])


def test_the_error_for_an_untraceable_function_names_it():
    with pytest.raises(TypeError, match=r"jc\.black_box"):
        jc.minimize(scipy.optimize.rosen, [0.0, 1.0])
    with pytest.raises(TypeError, match="`fun` must be"):
        jc.black_box(3)


@pytest.mark.thorough
def test_it_is_never_in_two_threads_at_once():
    lock, clashes = threading.Lock(), []

    def cost(x):
        clashes.append(not lock.acquire(blocking=False))
        time.sleep(1e-4)
        if not clashes[-1]:
            lock.release()
        return np.sum((x - 1) ** 2)

    def solve():
        with jax.enable_x64():
            assert jc.multistart(jc.black_box(cost), np.eye(3)).success

    threads = [threading.Thread(target=solve) for _ in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(clashes) > 100 and not any(clashes)


@pytest.mark.thorough
def test_one_black_box_may_solve_another():
    inner = jc.black_box(lambda x, a: math.exp(x) - a)
    outer = jc.black_box(lambda a: float(jc.root(inner, 0.0, (a,)).x) - 1)
    with jax.enable_x64():
        assert_allclose(jc.root(outer, 2.0).x, math.e, rtol=1e-6)


@pytest.mark.thorough
def test_a_time_limit_returns_the_best_point():
    def cost(x):
        time.sleep(0.01)
        return scipy.optimize.rosen(x)

    result = jc.minimize(jc.black_box(cost), [-1.2, 1], max_seconds=0.2, rescue=False)
    assert status(result) == jc.Status.STOPPED and result.fun < 24.2


@pytest.mark.thorough
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_function_with_no_derivative_gets_differences_unasked(dtype):
    places = np.array([0.1, 0.3, 0.5, 0.7])
    values = scipy.stats.beta.cdf(places, 2, 5)
    with jax.enable_x64(dtype == "float64"):
        fit = jc.curve_fit(
            lambda x, a, b: jax.scipy.special.betainc(a, b, x), places, values, [1, 1]
        )
    assert fit.success and "came from differences" in fit.message
    assert_allclose(fit.x, [2, 5], rtol=1e-5)


@pytest.mark.thorough
def test_so_does_a_bare_callback():
    def residuals(p):
        like = jax.ShapeDtypeStruct(DATA.shape, p.dtype)
        return jax.pure_callback(lambda p: decay(TIMES, *np.asarray(p)) - DATA, like, p)

    fit = jc.least_squares(residuals, [1, 1, 1], errors=True)
    assert fit.success and "came from differences" in fit.message
    assert_allclose([fit.x[1], fit.stderr[1]], [0.7044932, 0.00422], rtol=1e-3)
    values_only = jc.minimize(lambda p: jnp.sum(residuals(p) ** 2), [1, 1, 1], method="nelder-mead")
    assert values_only.success and "differences" not in values_only.message


@pytest.mark.thorough
def test_bounds_that_float32_rounds_outward_still_hold():
    cost = Watched(lambda x: (x[0] - 0.7) ** 1.5 + x[0] + (math.pi - x[1]) ** 1.5 - x[1] + x[2])
    with jax.enable_x64(False):
        result = jc.minimize(jc.black_box(cost), [1, 2, 3], bounds=[(0.7, 2), (0, math.pi), (1, 9)])
    assert result.success and result.x.tolist() == np.float32([0.7, math.pi, 1]).tolist()
    assert np.all(np.min(cost.seen, axis=0) >= [0.7, 0, 1]) and np.max(cost.seen, 0)[1] <= math.pi


@pytest.mark.thorough
def test_multistart_makes_no_call_after_an_exception():
    calls = []

    def cost(x):
        calls.append(x)
        if len(calls) == 7:
            raise Broken("The mesh has folded.")
        return np.sum((x - 1) ** 2)

    with pytest.raises(Broken):
        jc.multistart(jc.black_box(cost), np.eye(3), rescue=False)
    assert len(calls) == 7


@pytest.mark.thorough
def test_it_decorates_a_method():
    class Line:
        offset = 2

        @jc.black_box
        def model(self, t, slope):
            return np.asarray(t) * slope + self.offset

    assert_allclose(jc.curve_fit(Line().model, TIMES, 3 * TIMES + 2, [1]).x, [3])
