"""Inputs that trip optimisers. Each family of costs is one program, chosen among by `args`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import lambertw

import jaxopt_course as jc
from tests.harness import (
    ADAM,
    FITTERS,
    MINIMISERS,
    NATIVE,
    SAMPLE,
    both_precisions,
    each,
    pick,
    status,
)

# The others share a line search and a verdict with one of these.
USUALLY = "bfgs", "nelder-mead", "levenberg-marquardt"
LINES = {
    "ramp": lambda x: -x,
    "cubic": lambda x: x**3,
    "barrier": lambda x: 10 * x - jnp.log(x),
    "wall": lambda x: jnp.exp(50 * x) + x**2,
    "edge": lambda x: jnp.where(x < 0, jnp.nan, (x + 1) ** 2),
    "pole": jnp.log,
    "well": lambda x: -jnp.exp(-(x**2)),
    "tiny": lambda x: (x - 1e-12) ** 2,
}


def line(x, index):
    return pick(LINES.values(), index, x)


def on_line(solver, name, x0, dtype=np.float64):
    return solver.minimize(line, dtype(x0), (np.array(list(LINES).index(name)),))


def plane(x, weights, shift, unit):
    u, v = x / unit
    terms = 100 * (v - u**2) ** 2 + (1 - u) ** 2, u**2 + v**2, jnp.cos(u) + jnp.cos(v)
    return jnp.sum(weights * jnp.stack(terms)) + shift


def valley(x, weights, shift, unit):
    residuals = jnp.sqrt(weights[0]) * jc.problems.rosenbrock.residuals(x / unit)
    return jnp.append(residuals, jnp.sqrt(shift))


def on_plane(solver, x0, dtype, weights=(1, 0, 0), shift=0, unit=1):
    x0, *args = (np.array(a, dtype) for a in (np.multiply(x0, unit), weights, shift, unit))
    return (solver.fit if solver in FITTERS else solver.minimize)(
        valley if solver in FITTERS else plane, x0, tuple(args)
    )


def accuracy(solver, dtype, value=0):
    """A method that compares values cannot see a change in x below the root of their rounding."""
    eps = np.finfo(dtype).eps
    return 1000 * eps + (30 * np.sqrt(eps * abs(value)) if solver.name == "nelder-mead" else 0)


@each(NATIVE, USUALLY)
@both_precisions(np.float32)
@pytest.mark.parametrize("x0", [(-1.2, 1), (0, 0)])
@pytest.mark.parametrize(
    ("scale", "shift", "unit"),
    [(1, 0, 1), (1e-12, 0, 1), (1e12, 0, 1), (1, 1000, 1), (1, 0, 1e-6), (1, 0, 1e6)],
)
def test_rosenbrock_in_any_units(solver, dtype, x0, scale, shift, unit):
    result = on_plane(solver, x0, dtype, (scale, 0, 0), shift, unit)
    assert result.success, result.message
    assert result.x.dtype == dtype
    assert_allclose(np.asarray(result.x) / unit, [1, 1], atol=accuracy(solver, dtype, shift))


@each([*MINIMISERS, ADAM], USUALLY)
@both_precisions(np.float32)
def test_a_cost_of_exactly_zero_is_not_a_reason_to_stop(solver, dtype):
    result = on_plane(solver, (1, 1), dtype, (0, 1, 0), shift=-2)
    assert result.success, result.message
    assert_allclose(result.x, [0, 0], atol=accuracy(solver, dtype, 2))


@each(MINIMISERS, USUALLY)
@both_precisions(np.float32)
@pytest.mark.parametrize("x0", [(0, 0), (np.pi, 0)], ids=["maximum", "saddle"])
def test_a_stationary_start_is_left(solver, dtype, x0):
    result = on_plane(solver, x0, dtype, (0, 0, 1))
    assert result.success, result.message
    assert_allclose(result.fun, -2, rtol=10 * np.finfo(dtype).eps)


@pytest.mark.thorough
@each([ADAM])
def test_an_optax_method_at_a_maximum_says_so(solver):
    result = on_plane(solver, (0, 0), np.float32, (0, 0, 1))
    assert status(result) == jc.Status.STALLED and "maximum" in result.message


@each([*NATIVE, ADAM], USUALLY)
@pytest.mark.parametrize("bad", [{"x0": (np.inf, 0)}, {"x0": (0, 0), "shift": np.nan}])
def test_nothing_finite_stops_at_once(solver, bad):
    result = on_plane(solver, dtype=np.float32, **bad)
    assert status(result) == jc.Status.NOT_FINITE
    assert (result.nit, result.nfev) == (0, 1)


@each(MINIMISERS, ("bfgs", "nelder-mead"))
@both_precisions(np.float64)
@pytest.mark.parametrize(("name", "x0"), [("ramp", 0), ("ramp", 3), ("cubic", -1), ("cubic", 0)])
def test_unbounded_costs_are_found_out_early(solver, dtype, name, x0):
    result = on_line(solver, name, x0, dtype)
    assert status(result) == jc.Status.UNBOUNDED
    assert result.nit < 200 and -np.inf < result.fun < -1e10


@each(MINIMISERS, USUALLY)
def test_an_inflection_is_not_a_minimum(solver):
    assert status(on_line(solver, "cubic", 1)) == jc.Status.UNBOUNDED


@each(MINIMISERS, USUALLY)
@both_precisions(np.float64)
@pytest.mark.parametrize(
    ("name", "x0", "expected"),
    [("barrier", 1, 0.1), ("barrier", 1e-9, 0.1), ("wall", 1, -lambertw(1250).real / 50)],
)
def test_steep_walls_and_undefined_trials(solver, dtype, name, x0, expected):
    result = on_line(solver, name, x0, dtype)
    assert result.success, result.message
    assert_allclose(result.x, expected, atol=accuracy(solver, dtype, result.fun) / 10)


@each([*MINIMISERS, ADAM], USUALLY)
def test_the_edge_of_the_domain_is_not_a_stationary_point(solver):
    result = on_line(solver, "edge", 1)
    assert not result.success
    assert 0 <= result.x < 1e-3


@each([*MINIMISERS, ADAM], USUALLY)
def test_a_pole_is_not_a_minimum(solver):
    assert not on_line(solver, "pole", 1).success


@each([*MINIMISERS, ADAM], USUALLY)
def test_a_plateau_is_not_a_minimum(solver):
    result = on_line(solver, "well", 100)
    assert status(result) == jc.Status.STALLED or abs(result.x) < 1e-6


@each(MINIMISERS, USUALLY)
def test_a_tiny_solution_keeps_its_digits(solver):
    result = on_line(solver, "tiny", 1.1e-12)
    assert result.success
    assert_allclose(result.x, 1e-12, rtol=1e-9)


def tiny(x, target):
    return x - target


@each(FITTERS, usually=("levenberg-marquardt",))
def test_a_tiny_fit_keeps_its_digits(solver):
    result = solver.fit(tiny, 1.1e-12, (1e-12,))
    assert result.success
    assert_allclose(result.x, 1e-12, rtol=1e-9)


@pytest.mark.thorough
@each([*SAMPLE, ADAM])
def test_float32_start_stays_float32_under_a_float64_cost(solver):
    result = solver.fit(jax.jit(tiny), np.zeros(2, np.float32), (np.array([0.1, 3.0]),))
    assert result.success and result.x.dtype == np.float32
    assert_allclose(result.x, [0.1, 3], rtol=1e-5)
