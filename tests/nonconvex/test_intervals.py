import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxopt_course.nonconvex.intervals.arithmetic import Interval
from jaxopt_course.nonconvex.intervals.interpreter import enclose
from tests.harness import both_precisions

MATRIX = np.array([[1, -2, 0.5], [3, 0.25, -1]], np.float32)
ELEMENTARY = """exp exp2 expm1 log log1p sqrt cbrt sin cos tan sinh cosh tanh arcsin arccos arctan
    arcsinh arccosh arctanh abs sign floor square"""


def everything(x):
    a, b, c = x
    parts = [getattr(jnp, name)(x) for name in ELEMENTARY.split()]
    parts += [a + b, a - b, a * b, a / b, x**2, x**3, x**-2, x**2.0, x**3.0, x**0.3, a**b, 2**x]
    parts += [jnp.minimum(a, b), jnp.maximum(a, c), x.max(), x.sum(), x.prod(), x.cumsum()]
    parts += [jnp.where(a < b, c, -c), jnp.where((a >= 0) & ~(b > 1), a, 7), jnp.clip(x, -1, 1)]
    parts += [MATRIX @ x, x @ x, x[np.array([2, 0, 0])], x.at[1].add(a), jnp.linalg.norm(x)]
    parts += [jax.nn.sigmoid(x), jax.nn.relu(x), jax.nn.softplus(x), jax.scipy.special.erf(x)]
    return jnp.concatenate([jnp.ravel(part) for part in parts])


@jax.jit
def enclosure(low, high):
    return enclose(everything, Interval(low, high))[0]


values_of = jax.jit(jax.vmap(everything))


@pytest.mark.xdist_group("intervals")
@both_precisions(np.float32)
@settings(max_examples=300)
@given(seed=st.integers(0, 2**32 - 1), size=st.floats(-3, 2), width=st.floats(-18, 1))
def test_enclosures_hold_sampled_values(dtype, seed, size, width):
    generator = np.random.default_rng(seed)
    low = np.where(generator.random(3) < 0.9, generator.normal(size=3) * 10**size, 0).astype(dtype)
    high = (low + generator.random(3) * 10**width).astype(dtype)
    shares = np.clip(generator.uniform(-0.2, 1.2, (50, 3)), 0, 1)
    values = np.asarray(values_of(np.clip(low + shares * (np.float64(high) - low), low, high)))
    bounds = enclosure(low, high)
    assert not np.isnan(bounds).any()
    assert not np.any((values < np.asarray(bounds.low)) | (values > np.asarray(bounds.high)))


@pytest.mark.xdist_group("intervals")
def test_the_enclosure_of_a_point_is_tight():
    x = np.array([0.3, 0.7, 0.9])
    (low, high), (values,) = enclosure(x, x), values_of(x[None, :])
    is_defined = np.isfinite(values)
    assert is_defined.sum() > 100 and np.all((high - low)[is_defined] < 1e-12)


def nan_and_wrapping(x):
    a, b, c = 30 * x
    undefined = jnp.stack([jnp.sqrt(a), jnp.log(b) + c, a**b, jnp.arcsin(c), a / b, MATRIX[0] @ x])
    undefined = jnp.append(undefined, jnp.sum(undefined[:2]) + np.array([np.nan, 1], x.dtype))
    small = (30 * x).astype(jnp.int32).astype(jnp.int8)
    parts = [jnp.nan_to_num(undefined, nan=-5), jnp.where(undefined >= 0, 1, 2), undefined**0]
    parts += [jnp.isfinite(undefined), undefined.astype(jnp.int32), jnp.fmax(undefined, -3)]
    parts += [small, small * small, small + jnp.int8(100), -small.astype(jnp.uint8), abs(small)]
    return jnp.concatenate([part.astype(x.dtype) for part in parts])


def test_enclosures_know_of_nan_and_of_integers_that_wrap():
    generator = np.random.default_rng(0)
    low = generator.normal(size=(400, 3)) * 10 ** generator.uniform(-2, 1, (400, 1))
    high = low + 10 ** generator.uniform(-4, 1, (400, 3))
    low[0] = high[0] = 0.011, 0.021, 0.031  # A point where nothing wraps, and only the data is NaN.
    points = low + generator.uniform(size=(30, 400, 3)) * (high - low)

    def run(low, high, points):
        return enclose(nan_and_wrapping, Interval(low, high))[0], jax.vmap(nan_and_wrapping)(points)

    bounds, values = jax.device_get(jax.jit(jax.vmap(run, (0, 0, 1)))(low, high, points))
    assert np.all((bounds.low[:, None] <= values) & (values <= bounds.high[:, None]))
    assert np.sum(bounds.high[0] - bounds.low[0] > 1e-9) <= 6  # One for each use of the NaN.
