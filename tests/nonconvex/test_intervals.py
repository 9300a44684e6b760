import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxopt_course.nonconvex.intervals.arithmetic import Interval
from jaxopt_course.nonconvex.intervals.interpreter import enclose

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
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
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
