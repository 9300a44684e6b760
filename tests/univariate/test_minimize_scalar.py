"""Each method compiles one family of costs, chosen among by `args`, for each dtype."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import lambertw

import jaxopt_course as jc
from tests.harness import SCALAR, Solver, both_precisions, each, named, pick, status

COSTS = {
    "course": lambda x: 0.1 + 0.1 * x + x**2 / (0.1 + x**2),
    "square": lambda x: (x - 2) ** 2,
    "expanded": lambda x: x * x - 2 * x + 1,
    "origin": lambda x: x**2,
    "quartic": lambda x: (x - 1) ** 4,
    "cone": lambda x: jnp.sqrt(1 + x**2),
    "barrier": lambda x: 10 * x - jnp.log(x),
    "wall": lambda x: jnp.exp(50 * x) + x**2,
    "root": lambda x: x - 2 * jnp.sqrt(x),
    "cosine": jnp.cos,
    "ramp": lambda x: -x,
    "cubic": lambda x: x**3,
    "kink": lambda x: jnp.abs(x - 0.3) + 2 * jnp.maximum(x - 0.3, 0),
    "cusp": lambda x: jnp.sqrt(jnp.abs(x - 0.3)),
    "pole": lambda x: jnp.log(jnp.abs(x * x - 2)),
    "edge": lambda x: jnp.where(x < 0, jnp.nan, (x + 1) ** 2),
    "well": lambda x: -jnp.exp(-(x**2)),
}
BY_VALUES = [s for s in SCALAR if s.method in ("parabolic", "trisection", "golden", "brent")]
USUALLY = "scalar-golden", "scalar-brent"
QUADRATIC = Solver("scalar-quadratic", jc.minimize_scalar, jc.Cubic(fit="quadratic"))


def cost(x, index, scale, shift, unit, low, high):
    """It is far lower outside the bounds, so any evaluation there would win."""
    value = scale * pick(COSTS.values(), index, x / unit) + shift
    return jnp.where((x < low) | (x > high), -1e9, value)


def solve(solver, name, x0, bounds=(-np.inf, np.inf), dtype=np.float64, units=(1, 0, 1), **more):
    args = np.array(list(COSTS).index(name)), *map(dtype, (*units, *bounds))
    x0 = None if x0 is None else dtype(x0 * units[2])
    bounds = tuple(map(dtype, bounds))
    return jc.minimize_scalar(cost, x0, args, method=solver.method, bounds=bounds, **more)


def accuracy(solver, dtype, value):
    eps = np.finfo(dtype).eps
    return 100 * eps + (8 * np.sqrt(eps * abs(value)) if solver in BY_VALUES else 0)


@each([*SCALAR, QUADRATIC], USUALLY)
@both_precisions(np.float64)
def test_minima_from_a_start_alone(solver, dtype):
    cases = [
        *[("course", x0, -0.005002502816569152) for x0 in (-0.15, 0, 0.1)],
        *[("square", x0, 2) for x0 in (0, 2, -1e6, 1e-9)],
        ("origin", 3, 0),
        ("cone", 30, 0),
        ("barrier", 1, 0.1),
        ("wall", 1, -lambertw(1250).real / 50),
    ]
    for name, x0, expected in cases:
        result = solve(solver, name, x0, dtype=dtype)
        assert result.success and result.x.dtype == dtype, (name, x0, result)
        assert abs(result.x - expected) <= accuracy(solver, dtype, result.fun), (name, x0, result)
    eps = np.finfo(dtype).eps
    for name, x0, expected, error in [("expanded", 5, 1, eps**0.5), ("quartic", 5, 1, eps**0.5)]:
        result = solve(solver, name, x0, dtype=dtype)
        assert result.success and abs(result.x - expected) <= 8 * error, (name, result)
    assert_allclose(solve(solver, "cosine", 0, dtype=dtype).fun, -1, rtol=10 * eps)


@each(SCALAR, USUALLY)
@both_precisions(np.float64)
def test_units_do_not_matter(solver, dtype):
    for units in [(1e-12, 0, 1), (1e12, 0, 1), (1, 1000, 1), (1, 0, 1e-6), (1, 0, 1e6)]:
        for x0 in (0.3, 4):
            result = solve(solver, "root", x0, dtype=dtype, units=units)
            assert result.success, (units, result)
            error = 2 * accuracy(solver, dtype, 1 + units[1])
            assert abs(result.x / units[2] - 1) <= error, (units, result)


@each(SCALAR, USUALLY)
@both_precisions(np.float64)
def test_bounds_are_kept_and_can_be_the_answer(solver, dtype):
    for name, x0, bounds, expected in [
        ("square", None, (1, 3), 2),
        ("root", 90, (0.01, 100), 1),
        ("square", 50, (0, 5), 2),
        ("square", None, (-np.inf, 7), 2),
        ("square", 0, (0, np.inf), 2),
    ]:
        result = solve(solver, name, x0, bounds, dtype)
        assert result.success, (name, bounds, result)
        assert abs(result.x - expected) <= 2 * accuracy(solver, dtype, result.fun), (bounds, result)
    for name, x0, bounds, end in [
        ("square", None, (-7, 1), 1),
        ("square", None, (3, np.inf), 3),
        ("square", 1, (-7, 1), 1),
        ("square", 0, (5, 5), 5),
        ("ramp", 0, (-1, 1e4), 1e4),
        ("cubic", 1, (-2, 2), -2),
        ("cosine", 0, (0, 1), 1),
    ]:
        result = solve(solver, name, x0, bounds, dtype)
        assert result.success and result.x == end, (name, bounds, result)


@each(SCALAR, USUALLY)
@both_precisions(np.float64)
def test_no_false_success(solver, dtype):
    for name, x0 in [("course", -2), ("ramp", 0), ("cubic", -1)]:
        result = solve(solver, name, x0, dtype=dtype)
        assert status(result) == jc.Status.UNBOUNDED and result.nit < 200, (name, result)
    for name, x0 in [("pole", 1), ("edge", 1), ("well", 100), ("barrier", -1)]:
        result = solve(solver, name, x0, dtype=dtype)
        assert not result.success or (name == "well" and result.fun == -1), (name, result)


@each(BY_VALUES, USUALLY)
@both_precisions(np.float64)
def test_kinks_need_no_derivative(solver, dtype):
    for name in ("kink", "cusp"):
        for x0, bounds in [(None, (-1, 2)), (5, (-np.inf, np.inf))]:
            result = solve(solver, name, x0, bounds, dtype)
            assert result.success, (name, result)
            assert_allclose(result.x, 0.3, rtol=10 * np.finfo(dtype).eps)


def course(x):
    return COSTS["course"](x)


@pytest.mark.parametrize(
    ("method", "rate", "cost"), [("golden", 0.618034, 1), ("trisection", 2 / 3, 2)]
)
def test_the_bracket_shrinks_at_the_textbook_rate(method, rate, cost):
    def run(tol):
        return jc.minimize_scalar(course, bounds=(-1, 1), method=method, tol=tol, history=True)

    result, rough = run(1e-6), run(1e-3)
    widths = np.asarray(result.history.optimality[: result.nit + 1])
    assert result.success and widths[0] == 2 and widths[-1] <= 1e-6 < widths[-2]
    assert_allclose(widths[1:] / widths[:-1], rate, rtol=1e-5)
    assert result.nfev - rough.nfev == cost * (result.nit - rough.nit)


@pytest.mark.thorough
def test_newton_doubles_its_digits_and_the_undamped_form_diverges():
    def run(fun, x0):
        return jc.minimize_scalar(fun, x0, method=jc.Newton(damped=False), history=True)

    errors = np.abs(run(lambda x: jnp.exp(x) - x, 0.5).history.x[:5])
    assert_allclose(errors[2:] / errors[1:-1] ** 2, 0.5, rtol=0.05)
    far = run(COSTS["cone"], 2.0)
    assert not far.success
    assert_allclose(far.history.x[:3], [2, -8, 512])


@pytest.mark.thorough
@each([s for s in SCALAR if s.method in ("brent", "parabolic", "secant", "cubic")])
def test_interpolation_beats_golden_section(solver):
    (golden,) = named("scalar-golden")
    assert (
        solve(solver, "root", None, (0.1, 5)).nit < solve(golden, "root", None, (0.1, 5)).nit * 0.7
    )


def test_a_loose_tolerance_neither_hides_a_pole_nor_invents_one():
    (brent,) = named("scalar-brent")
    assert status(solve(brent, "pole", 1, tol=1e-4)) == jc.Status.UNBOUNDED
    assert solve(brent, "well", 1, tol=0.3).success


def test_a_minimum_at_a_kink_has_no_plausible_wrong_derivative():
    def best(a, weight):
        result = jc.minimize_scalar(lambda x: weight * jnp.abs(x - a) + x**2, 1.0)
        return jnp.stack([result.x, result.fun])

    slopes = jax.jit(jax.jacfwd(best))
    assert np.isnan(slopes(0.3, 1.0)).all()
    assert_allclose(slopes(3.0, 1.0), [0, 1], atol=1e-7)
