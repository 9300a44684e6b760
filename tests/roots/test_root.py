import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxopt_course as jc
from tests.harness import ROOTS, Solver, both_precisions, each, pick, status

FUNCTIONS = {
    "dottie": lambda x: jnp.cos(x) - x,
    "wallis": lambda x: x**3 - 2 * x - 5,
    "two": lambda x: x**2 - 2,
    "arctan": jnp.arctan,
    "log": jnp.log,
    "exp": lambda x: jnp.exp(x) - 3,
    "triple": lambda x: (x - 1.1) ** 3,
    "double": lambda x: x * x - 2.2 * x + 1.21,
    "shifted": lambda x: jnp.sin(x + jnp.pi),
    "cbrt": lambda x: jnp.cbrt(x * x - 2),
    "above": lambda x: x**2 + 1,
    "barely": lambda x: x**2 + 1e-9,
    "wave": lambda x: jnp.sin(x) + 1.2,
    "vee": lambda x: jnp.abs(x - 1) + 1e-3,
    "decay": lambda x: jnp.exp(-x),
    "inverse": lambda x: 1 / x,
    "tan": jnp.tan,
    "jump": lambda x: jnp.where(x < 0.3, x - 1, x + 1),
    "hole": lambda x: jnp.where(jnp.abs(x) < 0.5, jnp.nan, x),
}
BRACKETING = [s for s in ROOTS if s.method in ("bisection", "brent")]
OPEN = [s for s in ROOTS if s not in BRACKETING]
KRYLOV = Solver("root-krylov", jc.root, jc.NewtonRaphson(matrix_free=True))
FOR_SYSTEMS = [*(s for s in OPEN if s.method != "secant"), KRYLOV]
USUALLY = "root-newton", "root-brent"


def function(x, index, scale, unit):
    return scale * pick(FUNCTIONS.values(), index, x / unit)


def solve(solver, name, where, dtype, scale=1, unit=1):
    args = np.array(list(FUNCTIONS).index(name)), dtype(scale), dtype(unit)
    where = np.array(where, dtype) * dtype(unit)
    if solver in BRACKETING:
        return jc.root(function, args=args, bounds=tuple(where), method=solver.method)
    return jc.root(function, where.flat[-1], args, method=solver.method)


@each(ROOTS, USUALLY)
@both_precisions(np.float32)
def test_scalar_roots_in_any_units(solver, dtype):
    for name, where, expected in [
        ("dottie", (0, 1), 0.7390851332151607),
        ("wallis", (2, 30), 2.0945514815423266),
        ("two", (0, 1e6), 2**0.5),
        ("arctan", (-3, 20), 0),
        ("log", (0, 50), 1),
        ("exp", (-9, 9), np.log(3)),
        ("triple", (0, 3), 1.1),
        ("shifted", (-1, 0.7), 0),
    ]:
        for scale, unit in [(1, 1), (1e-12, 1), (1e12, 1), (1, 1e-6), (1, 1e3)]:
            result = solve(solver, name, where, dtype, scale, unit)
            assert result.success and result.x.dtype == dtype, (name, scale, unit, result)
            error = 1e-4 if name == "triple" and dtype == np.float32 else 30 * np.finfo(dtype).eps
            assert abs(result.x / unit - expected) <= error, (name, scale, unit, result)
            assert result.fun == result.optimality == abs(result.residuals)


@each(OPEN, USUALLY)
@both_precisions(np.float32)
def test_flat_starts_and_touching_roots(solver, dtype):
    assert_allclose(abs(solve(solver, "two", 0, dtype).x), 2**0.5, rtol=1e-6)
    assert_allclose(solve(solver, "exp", -8, dtype).x, np.log(3), rtol=1e-6)
    touching = solve(solver, "double", 4, dtype)
    assert touching.success and abs(touching.x - 1.1) < 3 * np.finfo(dtype).eps ** 0.5


@each(OPEN, USUALLY)
@both_precisions(np.float32)
def test_the_least_residual_is_not_a_root(solver, dtype):
    for name in ("above", "barely", "wave", "vee", "decay", "inverse"):
        for x0 in (0.5, 4.7, 30):
            result = solve(solver, name, x0, dtype)
            assert not result.success, (name, x0, result)
    assert not solve(solver, "above", 1e9, dtype).success
    assert status(solve(solver, "log", -1, dtype)) == jc.Status.NOT_FINITE


@each(BRACKETING, USUALLY)
@both_precisions(np.float32)
def test_a_sign_change_is_needed_and_is_not_enough(solver, dtype):
    assert status(solve(solver, "two", (-3, 3), dtype)) == jc.Status.NO_SIGN_CHANGE
    assert status(solve(solver, "hole", (-1, 2), dtype)) == jc.Status.NOT_FINITE
    for name, where in [
        ("tan", (1, 2)),
        ("inverse", (-1, 2)),
        ("inverse", (-1, 1)),
        ("jump", (-1e6, 1e6)),
    ]:
        result = solve(solver, name, where, dtype)
        assert status(result) == jc.Status.STALLED and "pole" in result.message, (name, result)
    assert solve(solver, "cbrt", (0, 3), dtype).success
    for ends in [(1, 5), (0.5, 1)]:
        result = solve(solver, "log", ends, dtype)
        assert result.success and result.x == 1


@pytest.mark.thorough
def test_brent_takes_about_as_many_steps_as_scipys():
    for name, ends in [("dottie", (0, 1)), ("wallis", (2, 30)), ("exp", (-9, 9))]:
        theirs = scipy.optimize.brentq(FUNCTIONS[name], *ends, xtol=1e-300, full_output=True)[1]
        assert solve(BRACKETING[-1], name, ends, np.float64).nit <= theirs.iterations + 2


def test_undamped_newton_cycles_where_the_textbook_says():
    method = jc.NewtonRaphson(damped=False)
    result = jc.root(lambda x: x**3 - 2 * x + 2, 0, method=method, history=True)
    assert not result.success
    assert_allclose(result.history.x[:4], [0, 1, 0, 1], atol=1e-12)


SYSTEMS = {
    "valley": lambda u, v: (10 * (v - u**2), 1 - u),
    "scaled": lambda u, v: (1e4 * u * v - 1, jnp.exp(-u) + jnp.exp(-v) - 1.0001),
    "twice": lambda u, v: (u**2 + v**2 - 1, 2 * (u**2 + v**2) - 2),
    "rotation": lambda u, v: (v - 1, 2 - u),
    "apart": lambda u, v: (u**2 + v**2 - 1, u - 3),
    "trap": lambda u, v: (u - 13 + ((5 - v) * v - 2) * v, u - 29 + ((v + 1) * v - 14) * v),
}


def system(x, index, rows, unit):
    return rows * pick([lambda x, f=f: jnp.stack(f(*x)) for f in SYSTEMS.values()], index, x / unit)


@each(FOR_SYSTEMS, USUALLY)
@both_precisions(np.float32)
def test_systems(solver, dtype):
    def run(name, x0, rows=(1, 1), unit=(1, 1)):
        rows, unit = np.array(rows, dtype), np.array(unit, dtype)
        args = np.array(list(SYSTEMS).index(name)), rows, unit
        return jc.root(system, np.array(x0, dtype) * unit, args, method=solver.method)

    cases = [("valley", (-1.2, 1), (1, 1)), ("rotation", (0, 0), (2, 1))]
    for name, x0, expected in cases:
        result = run(name, x0)
        assert result.success, (name, result)
        assert_allclose(result.x, expected, rtol=1e-5)
    assert not run("apart", (2, 1)).success
    trapped = run("trap", (0.5, -2))
    assert not trapped.success or np.allclose(trapped.x, (5, 4))
    if solver is not KRYLOV:  # GMRES needs a regular Jacobian that is scaled sensibly.
        assert run("twice", (2, 1)).success
        assert_allclose(run("scaled", (0, 1)).x, (1.098159e-5, 9.106146), rtol=2e-3)
        result = run("valley", (-1.2, 1), rows=(1e-8, 1e8), unit=(1e6, 1e-6))
        assert result.success
        assert_allclose(result.x, (1e6, 1e-6), rtol=1e-5)


def diffusion(u, load):
    around = jnp.pad(u, 1)
    return 2.5 * u - around[:-2] - 0.9 * around[2:] + u**3 - load


@pytest.mark.parametrize("size", [40, 100_000])
@pytest.mark.thorough
def test_large_systems_are_solved_and_differentiated(size):
    def total(scale):
        result = jc.root(diffusion, jnp.zeros(size), (scale * diffusion(truth, 0),))
        return result.x.sum(), result

    truth = jnp.sin(jnp.arange(size) / 7) + 0.5
    slope, result = jax.jit(jax.grad(total, has_aux=True))(1.0)
    assert result.success and result.nit < 15
    assert_allclose(result.x, truth, atol=1e-13)
    bands = np.stack([np.full(size, -0.9), 2.5 + 3 * truth**2, np.full(size, -1.0)])
    assert_allclose(slope, scipy.linalg.solve_banded((1, 1), bands, diffusion(truth, 0)).sum())


def test_complex_roots_and_pytrees():
    result = jc.root(lambda p: (p["z"] ** 2 + 4, p["r"] - p["z"].imag), {"z": 1 + 1j, "r": 0})
    assert result.success
    assert_allclose([result.x["z"], result.x["r"]], [2j, 2], atol=1e-14)


@pytest.mark.thorough
def test_a_multiple_root_has_no_derivative():
    slope = jax.jit(jax.grad(lambda a: jc.root(lambda x: x * x - 2 * x + a, 3.0).x))
    assert np.isnan(slope(1.0))
    assert_allclose(slope(0.75), -1)
