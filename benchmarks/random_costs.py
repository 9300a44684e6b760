"""Random costs, composed from the operations that people use."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

# Each maps a vector to another, given constants: a vector c, indices i and a Python number a.
Operation = Callable[[Array, np.ndarray, np.ndarray, float], Array]


def _scan(v: Array, c: np.ndarray, i: np.ndarray, a: float) -> Array:
    """Euler's method from a constant state."""
    times = np.arange(3, dtype=c.dtype)
    path = lax.scan(lambda y, t: (y + a / 8 * (v * y[::-1] + t), y), c, times)
    return path[0] + path[1][1]


def _while(v: Array, c: np.ndarray, i: np.ndarray, a: float) -> Array:
    """Reverse mode cannot pass through it, so it does not depend on x."""
    return v * lax.while_loop(lambda y: y[0] < 3, lambda y: y + a * c, c)


def _nested(v: Array, c: np.ndarray, i: np.ndarray, a: float) -> Array:
    def outer(_: Array, y: Array) -> Array:
        return y + lax.fori_loop(0, 2, lambda _, z: z * jnp.sin(y), c) / 2

    return lax.fori_loop(0, 2, outer, v)


def _half_precision(v: Array, c: np.ndarray, i: np.ndarray, a: float) -> Array:
    large = jnp.full(300, 300, jnp.float16) + (v[0] > 99)
    return v * (jnp.dot(large, large, preferred_element_type=jnp.float32) / 2.7e7).astype(v.dtype)


def _scaled_slope(v: Array, c: np.ndarray, i: np.ndarray, a: float) -> Array:
    """The same values for any a, and another derivative."""
    sine = jax.custom_jvp(jnp.sin)
    sine.defjvps(lambda tangent, _, x: tangent * jnp.cos(x) * (1 + a / 1000))
    return sine(v)


def _update(name: str, mode: str, v: Array, c: np.ndarray, i: np.ndarray, a: float) -> Array:
    """Only a sum may repeat an index. The first index is out of range if the mode allows it."""
    places = i if name in ("add", "subtract") else np.unique(i)
    places = np.append(places, len(v) + 1) if mode == "drop" else places
    values = 2 + jnp.sin(a * v[np.arange(len(places)) % len(v)])
    return getattr((2 + v).at[places], name)(values, mode=mode, unique_indices=places is not i)


OPERATIONS: dict[str, Operation] = {
    "constant carry": lambda v, c, i, a: lax.fori_loop(0, 2, lambda _, z: z * v, c),
    "computed carry": lambda v, c, i, a: lax.fori_loop(0, 3, lambda k, z: z * a + c[0], v),
    "zero carry": lambda v, c, i, a: lax.scan(lambda z, t: (z + t * v, z), 0 * c, c[:2])[0],
    "scalar carry": lambda v, c, i, a: lax.scan(lambda s, t: (s * a + t, s), c[0], v)[1],
    "reverse scan": lambda v, c, i, a: lax.scan(lambda s, t: (s + t, s), c[0], v, reverse=True)[1],
    "scan": _scan,
    "while": _while,
    "nested loops": _nested,
    "map": lambda v, c, i, a: lax.map(lambda t: jnp.sum(jnp.cos(t * c)) / len(c), v),
    "cond": lambda v, c, i, a: lax.cond(c[0] > 1, lambda: v * c, lambda: v + a),
    "cond on x": lambda v, c, i, a: lax.cond(v[0] > -9, lambda: v * a, lambda: jnp.asarray(c)),
    "switch": lambda v, c, i, a: lax.switch(i[0] % 3, [jnp.sin, lambda v: v * c, jnp.cos], v),
    "where": lambda v, c, i, a: jnp.where(c > 1, v, a * v * v),
    "jit": lambda v, c, i, a: jax.jit(lambda v: v * c + a)(v),
    "checkpoint": lambda v, c, i, a: jax.checkpoint(lambda v: jnp.sin(v * c) * a)(v),
    "custom rule": _scaled_slope,
    "gather": lambda v, c, i, a: v[i] * c,
    "fill": lambda v, c, i, a: v.at[i + 1].get(mode="fill", fill_value=a),
    "roll": lambda v, c, i, a: jnp.roll(v, 1) - v[::-1] / 2,
    "slices": lambda v, c, i, a: v.at[1:].add(v[:-1]).at[0].set(a),
    "dynamic slice": lambda v, c, i, a: v + lax.dynamic_slice(v, (jnp.argmax(c),), (1,)),
    "apply": lambda v, c, i, a: v * jnp.asarray(c).at[i[0]].apply(jnp.exp),
    "power": lambda v, c, i, a: v * jnp.asarray(c).at[i[0]].power(a),
    "segments": lambda v, c, i, a: jax.ops.segment_sum(v, i, len(v)),
    "matrix": lambda v, c, i, a: np.cos(np.outer(c, c)) @ v / len(c),
    "gram": lambda v, c, i, a: (jnp.outer(v, c) @ jnp.outer(c, v))[0] / len(c),
    "einsum": lambda v, c, i, a: jnp.einsum("i,j,j->i", v, v, c, precision="highest") / len(c),
    "solve": lambda v, c, i, a: jnp.linalg.solve(np.diag(c + 1) + jnp.outer(v, v) / len(c), v),
    "cholesky": lambda v, c, i, a: jnp.linalg.cholesky(np.diag(c) + jnp.outer(v, v))[:, 0],
    "long sum": lambda v, c, i, a: v + jnp.mean(jnp.sin(v[0] * np.arange(301, dtype=c.dtype) / 99)),
    "cumulative": lambda v, c, i, a: (jnp.cumsum(v) + jnp.cumprod(1 + v / 9)) / len(c),
    "softmax": lambda v, c, i, a: jax.nn.softmax(v * c) + special.logsumexp(v),
    "activations": lambda v, c, i, a: jax.nn.softplus(v) * jax.nn.sigmoid(a * v) + jax.nn.gelu(v),
    "special": lambda v, c, i, a: special.erf(v) + special.gammaln(2 + v) + special.i0e(3 + v),
    "powers": lambda v, c, i, a: (2 + v) ** a + jnp.log1p(v * v) + jnp.hypot(v, c),
    "interp": lambda v, c, i, a: v * jnp.interp(a, np.arange(len(c), dtype=c.dtype), v),
    "complex": lambda v, c, i, a: jnp.exp(1j * v).real,
    "single precision": lambda v, c, i, a: v * jnp.sum(jnp.float32(i) * 0.5).astype(v.dtype) / 999,
    "half precision": _half_precision,
    "integers": lambda v, c, i, a: v * (jnp.int8(i) * 100 // 64).astype(v.dtype),
}
OPERATIONS |= {
    f"{name}, {mode}": partial(_update, name, mode)
    for name in ("set", "add", "subtract", "multiply", "min", "max")
    for mode in ("clip", "drop")
}


class RandomCost:
    """Residuals near x − c, with an `aux` output. Variants differ only in numbers and arrays."""

    def __init__(self, seed: int, variant: int = 0) -> None:
        choose, draw = np.random.default_rng(seed), np.random.default_rng([seed, variant])
        self.size = int(choose.choice([2, 3, 5, 40], p=[0.4, 0.3, 0.2, 0.1]))
        self.dtype = (np.float32, np.float64)[choose.integers(2)]
        self.names = [str(name) for name in choose.choice(list(OPERATIONS), choose.integers(2, 5))]
        self._constants = [
            (
                draw.uniform(0.5, 1.5, self.size).astype(self.dtype),
                choose.integers(0, self.size, self.size),
                float(draw.uniform(0.5, 1.5)),
            )
            for _ in self.names
        ]

    def residuals(self, x: Array) -> tuple[Array, Any]:
        """The last operation feeds only `aux`, so it is compiled outside the solver's loop."""
        values = [x]
        for name, constants in zip(self.names, self._constants, strict=True):
            values.append(OPERATIONS[name](jnp.tanh(values[-1]), *constants))
        return x - self._constants[0][0] + jnp.tanh(values[-2]) / 8, {"last": values[-1]}

    def __call__(self, x: Array) -> tuple[Array, Any]:
        residuals, aux = self.residuals(x)
        return jnp.sum(residuals**2) / 2, aux
