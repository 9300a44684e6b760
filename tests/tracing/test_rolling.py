"""A start of many leaves compiles as a few arrays, and has the values that plain JAX gives."""

from itertools import pairwise

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxopt_course as jc


def scalars(count):
    return {f"p{i:04}": 0.1 + i / count for i in range(count)}


def shifted(p):
    return sum((v - 1 - i / 100) ** 2 for i, v in enumerate(p.values()))


def chained(p):
    v = list(p.values())
    return sum(100 * (b - a**2) ** 2 + jax.nn.softplus(a) for a, b in pairwise(v))


def stacked(p):
    return jnp.sum(jnp.cos(jnp.stack(list(p.values())[::-1]) * np.arange(len(p))))


def in_sequence(p):
    total = 1.0
    for v in p.values():
        total = jnp.sin(total + v) / 9 + total
    return total


def with_shared_sums(p):
    partial, terms = 0, []
    for v in p.values():
        partial += v + v + 2
        terms.append(jnp.log(partial))
    return sum(terms) * partial


def branching(p):
    return sum(lax.cond(v > 0.5, lambda v: jnp.sqrt(v - 0.5), jnp.square, v) for v in p.values())


def of_arrays(layers):
    inputs = np.linspace(0, 1, 6).reshape(3, 2)
    return sum(
        jnp.sum(jnp.tanh(inputs @ w + b[None])) * jnp.abs(z) + big.mean() for w, b, z, big in layers
    )


GENERATOR = np.random.default_rng(0)
LAYERS = [
    (GENERATOR.normal(size=(2, 2)), GENERATOR.normal(size=2).astype("f"), 1j + i, np.ones(70))
    for i in range(20)
]
COSTS = shifted, chained, stacked, in_sequence, with_shared_sums, branching


@pytest.mark.thorough
@pytest.mark.parametrize(("cost", "x"), [*((c, scalars(41)) for c in COSTS), (of_arrays, LAYERS)])
def test_the_value_and_the_gradient_are_those_of_plain_jax(cost, x):
    task = jc.minimize.prepare(cost, x)
    problem = task.problem
    vector = problem.flatten(task.start)
    expected = jax.jit(jax.value_and_grad(lambda v: cost(problem.unflatten(v))))(vector)
    for ours, theirs in zip(jax.jit(problem.value_and_gradient)(vector), expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-11)


@pytest.mark.parametrize("cost", [shifted, chained])
def test_the_program_does_not_grow_with_the_leaves(cost):
    few, many = (jc.minimize.prepare(cost, scalars(n)).problem.program.length for n in (40, 400))
    assert few == many < 60


@pytest.mark.thorough
def test_two_thousand_scalars():
    result = jc.minimize(shifted, scalars(2000))
    assert result.success and isinstance(result.x["p0000"], jax.Array)
    assert_allclose(list(result.x.values()), 1 + np.arange(2000) / 100)


@pytest.mark.thorough
def test_errors_history_and_passive_entries_come_back_in_place():
    layers = [eqx.nn.Linear(1, 1, key=key) for key in jax.random.split(jax.random.key(0), 16)]
    t = np.array([[-1.0], [0.0], [1.0], [2.0]])

    def residuals(start):
        return [jax.vmap(layer)(t) - i * t - t**2 for i, layer in enumerate(start["layers"])]

    start = {"layers": layers, "key": jax.random.key(1), "name": "bank"}
    options = {"errors": True, "history": True, "max_steps": 20}
    fit = jc.least_squares(residuals, start, **options)
    traced = jax.jit(lambda: jc.least_squares(residuals, start, rescue=False, **options))()
    assert fit.success and fit.x["name"] == "bank" and fit.x["key"] == start["key"]
    assert_allclose([layer.weight[0, 0] for layer in fit.x["layers"]], 1 + np.arange(16))
    assert jax.tree.structure(fit) == jax.tree.structure(traced)
    for field in ("stderr", "history", "residuals"):
        ours, theirs = (jax.tree.leaves(getattr(result, field)) for result in (fit, traced))
        assert_allclose(
            *(np.concatenate(list(map(np.ravel, v))) for v in (ours, theirs)), atol=1e-9
        )


def test_a_short_sum_keeps_its_grouping():
    def cost(p):
        first, second, *_ = p.values()
        return shifted(p) * ((first + second) + (1e20 * jnp.exp(first) + -1e20 * jnp.exp(first)))

    start = scalars(40)
    assert_allclose(jc.minimize(cost, start, max_steps=0).fun, cost(start), rtol=1e-12)
