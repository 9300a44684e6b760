"""Where a solution has no derivative the answer is NaN, and never a plausible number."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax
from numpy.testing import assert_allclose

import jaxopt_course as jc

COSTS = {
    "line of minima": lambda x, t: (x[0] + x[1] - t) ** 2,
    "ring of minima": lambda x, t: (x[0] ** 2 + x[1] ** 2 - t) ** 2,
    "flat minimum": lambda x, t: (x[0] - 3) ** 4 - (t - 1) * x[0] + x[1] ** 2,
    "badly scaled but regular": lambda x, t: 1e-4 * (x[0] - 2 * t) ** 2 + 1e4 * (x[1] - t) ** 2,
}


@jax.jit(static_argnums=(0, 1))
def derivatives(size, tol, index):
    def solve(t):
        def cost(x):
            return lax.switch(index, list(COSTS.values()), x[:2], t) + jnp.sum(x[2:] ** 2) + t**2

        result = jc.minimize(cost, jnp.linspace(0.3, 2, size), tol=tol)
        return (result.x[0], result.fun), result.success

    return jax.jacrev(solve, has_aux=True)(1.0)


@pytest.mark.thorough
@pytest.mark.parametrize("name", COSTS)
@pytest.mark.parametrize(("size", "tol"), [(2, None), (2, 1e-7), (200, 1e-7)])
@pytest.mark.xdist_group("sensitivity")
def test_singular_hessians(name, size, tol):
    (dx, dfun), success = derivatives(size, tol, list(COSTS).index(name))
    assert success
    assert_allclose(dx, 2 if "regular" in name else np.nan, rtol=1e-6, equal_nan=True)
    assert_allclose(dfun, -1 if name == "flat minimum" else 2, atol=1e-2)


def test_a_failed_solve_has_no_derivative_even_by_its_start():
    def solve(x0, steps):
        return jc.minimize(lambda x: jnp.cosh(x - 5), x0, max_steps=steps).x

    by_start = jax.jit(jax.grad(solve))
    assert np.isnan(by_start(0.0, 1))
    assert by_start(0.0, 100) == 0


@pytest.mark.thorough
def test_a_fit_with_large_residuals_uses_the_full_hessian():
    """With r = (x² − θ, x), x = √(θ − ½). JᵀJ in place of the Hessian would give 2x/(4x² + 1)."""

    def solve(theta):
        return jc.least_squares(lambda x: [x**2 - theta, x], 2.0).x

    assert_allclose(jax.jit(jax.value_and_grad(solve))(1.5), [1, 0.5])


def test_a_cost_in_foreign_code_needs_only_its_gradient():
    def call(function, x):
        return jax.pure_callback(function, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    cosh = jax.custom_vjp(lambda x: call(np.cosh, x))
    cosh.defvjp(lambda x: (cosh(x), x), lambda x, cotangent: (cotangent * call(np.sinh, x),))
    result = jc.minimize(lambda x: jnp.sum(cosh(x - jnp.array([1.0, 2.0]))), [0, 0])
    assert result.success
    assert_allclose(result.x, [1, 2])


@pytest.mark.thorough
@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="JAX drops custom rules in a scan.")
def test_second_derivative_through_a_scan_of_solves():
    """Each solve divides x by 1 + a, so three give (1 + a)⁻³."""

    def chained(a):
        def solve(x, _):
            return jc.minimize(lambda z: (z - x) ** 2 + a * z**2, x).x, None

        return lax.scan(solve, 1.0, length=3)[0]

    assert_allclose(jax.jit(jax.hessian(chained))(1.0), 12 / 2**5)


@pytest.mark.thorough
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_cost_that_jax_can_differentiate_only_once(dtype):
    def solve(share):
        return jc.minimize(lambda a: (jax.scipy.special.gammainc(a, 2) - share) ** 2, dtype(1)).x

    below, shape, above = (scipy.special.gdtrib(1, 0.5 + d, 2) for d in (-1e-5, 0, 1e-5))
    expected = shape, (above - below) / 2e-5
    assert_allclose(jax.value_and_grad(solve)(dtype(0.5)), expected, rtol=2e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.thorough
def test_a_root_with_a_component_at_zero(dtype):
    def solve(a):
        return jc.root(lambda x: [x[0] ** 3 + x[1] - a, x[0] + 2 * x[1] - 1], dtype([2, 1])).x

    assert_allclose(jax.jacrev(solve)(dtype(1)), [0.4, -0.2], rtol=1e-5)


@pytest.mark.thorough
def test_an_implicit_layer_has_the_gradient_of_its_unrolled_loop():
    def implicit(w, x):
        return jnp.sum(jc.fixed_point(lambda z: jnp.tanh(z @ w + x), 0 * x).x ** 2)

    def unrolled(w, x):
        return jnp.sum(lax.fori_loop(0, 300, lambda _, z: jnp.tanh(z @ w + x), 0 * x) ** 2)

    found, expected = (jax.jit(jax.grad(f)) for f in (implicit, unrolled))
    generator = np.random.default_rng(0)
    for _ in range(5):
        w, x = (generator.standard_normal((n, 64), np.float32) for n in (64, 128))
        assert_allclose(found(w / 10, x), expected(w / 10, x), atol=1e-2)


@pytest.mark.thorough
def test_a_bound_under_a_penalty_holds_its_unknown():
    def solve(w):
        result = jc.minimize(lambda x: (x - 3) ** 2 / 2, 0.0, penalty=jc.L1(w), bounds=(-1, 1))
        return result.x, result.fun

    assert_allclose(jax.jacrev(solve)(0.5), [0, 1], atol=1e-12)
