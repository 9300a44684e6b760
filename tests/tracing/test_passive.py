"""Starts that hold more than unknowns: settings, keys, and Equinox's modules."""

import pickle
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_course as jc
from jaxopt_course.tracing.flatten import Layout

KEY = jax.random.key(0)


class Power(eqx.Module):
    w: jax.Array
    power: int = 2
    link: object = abs

    def __call__(self):
        return self.link(self.w) ** self.power


def misfit(model):
    return jnp.sum((model() - 4) ** 2)


class Tuple(NamedTuple):
    slope: float
    degree: int


@jax.tree_util.register_dataclass
@dataclass
class Record:
    offset: object
    sizes: "tuple[int, ...]"


class OwnDropout(eqx.nn.Dropout):
    pass


class Declared(eqx.Module):
    rate: float
    index: jax.Array


@pytest.mark.parametrize(
    ("start", "size"),
    [
        ({"a": 1, "b": [1, 2], "c": np.arange(3)}, 6),
        ({"a": 1.0, "f": jnp.sin, "name": "a", "on": True, "mask": np.ones(3, bool)}, 1),
        ({"a": 1.0, "key": KEY, "older": jax.random.PRNGKey(0)}, 1),
        (Tuple(1, 2), 1),
        (Record(1, (2, 3)), 1),
        (Declared(1, jnp.arange(3)), 1),
        ((np.ones(2), eqx.nn.Dropout(0.1), OwnDropout(0.1)), 2),
        (eqx.nn.MLP(1, 1, 3, 1, key=KEY), 10),
        ({"only": np.ones(2, bool)}, 2),
    ],
)
def test_which_entries_are_unknowns(start, size):
    assert Layout.of_start(start, "x0")[0].size == size


def test_an_object_of_an_unknown_kind_is_refused():
    with pytest.raises(TypeError, match="register your own classes"):
        jc.minimize(lambda x: x["a"] ** 2, {"a": 1.0, "b": object()})


def test_a_module_comes_back_whole_with_its_integers_as_they_were():
    result = jc.minimize(misfit, Power(jnp.ones(1)))
    assert result.success and type(result.x.power) is int and result.x.link is abs
    assert_allclose(result.x(), 4)
    assert result.to_dict()["x.w[0]"] == pytest.approx(2) and "CONVERGED" in str(result)
    assert pickle.loads(pickle.dumps(result)).x.power == 2


@pytest.mark.thorough
def test_a_result_with_a_module_passes_through_transforms():
    def solve(target):
        return jc.minimize(lambda model: jnp.sum((model() - target) ** 2), Power(jnp.ones(1)))

    batch = jax.jit(jax.vmap(solve))(np.array([4.0, 9.0]))
    assert_allclose(batch[1].x(), 9)
    assert_allclose(jax.grad(lambda target: solve(target).x.w[0])(4.0), 0.25)


@pytest.mark.thorough
def test_each_solve_of_a_batch_keeps_its_own_key():
    def solve(key):
        start = {"x": 0.0, "key": key}
        return jc.minimize(lambda p: (p["x"] - jax.random.normal(p["key"])) ** 2, start)

    keys = jax.random.split(KEY, 3)
    batch = jc.batched(solve)(keys)
    assert_allclose(batch.x["x"], jax.vmap(jax.random.normal)(keys))
    assert_array_equal(jax.random.key_data(batch.x["key"]), jax.random.key_data(keys))


@pytest.mark.thorough
def test_a_fit_of_a_module_has_errors_for_its_unknowns():
    def model(t, module):
        return module() + 0 * t

    start, y = Power(jnp.ones(())), np.array([3.0, 5.0])
    found = jc.intervals(jc.curve_fit, model, np.zeros(2), y, start)
    fit = found.result
    assert_allclose([fit.x.w, fit.stderr.w], [2, 0.25])
    assert found.lower.w < 2 < found.upper.w and fit.stderr.power is None
    assert "module.w" in str(found)
    assert_allclose(jc.propagate(lambda module: module(), fit), [4, 1])


@pytest.mark.thorough
def test_bounds_and_fixed_may_have_the_shape_of_the_whole_start():
    start = {"a": 0.0, "b": 0.0, "link": jnp.square}
    result = jc.minimize(
        lambda p: p["link"](p["a"] - 3) + p["link"](p["b"] - 3),
        start,
        bounds=jc.Bounds(upper={"a": 1.0, "b": 1.0, "link": jnp.square}),
        fixed={"a": False, "b": True, "link": False},
    )
    assert result.x == {"a": 1, "b": 0, "link": jnp.square}


@pytest.mark.thorough
def test_a_map_may_return_the_whole_module():
    result = jc.fixed_point(lambda m: Power((m.w + 3) / 2, m.power), Power(jnp.ones(1)))
    assert_allclose(result.x(), 9)


@pytest.mark.thorough
def test_many_starts_share_their_settings():
    best = jc.multistart(misfit, Power(np.array([[-1.0], [3.0]])))
    assert_allclose([best.x(), best.runs[0].x()], 4)
    assert_allclose(np.sort(best.minima.x.w[:, 0]), [-2, 2])
    with pytest.raises(ValueError, match="not unknowns"):
        jc.multistart(misfit, {"a": np.ones(2), "key": jax.random.split(KEY)})


@pytest.mark.thorough
def test_a_network_at_the_limit_of_its_dtype_gets_advice_for_many_weights():
    t = np.linspace(-1, 1, 30, dtype=np.float32)[:, None]
    network = eqx.nn.MLP(1, 1, 50, 1, dtype=np.float32, key=KEY)
    result = jc.minimize(lambda model: jnp.mean((jax.vmap(model)(t) - t**2) ** 2), network)
    assert result.fun < 1e-4 and result.status == jc.Status.STALLED
    assert "With 151 unknowns" in result.message and "nelder-mead" not in result.message


@pytest.mark.thorough
def test_the_plots_give_the_cost_its_passive_entries():
    seen = set()

    def cost(p):
        seen.add(p["_is_upper"])
        return (p["a"] - 1) ** 2 + (p["b"] - (2 if p["_is_upper"] else -2)) ** 2

    start = {"_is_upper": True, "a": 0.0, "b": 0.0}
    result = jc.minimize(cost, start, history=True)
    assert jc.plot.path(cost, result).get_xlabel() == "a"
    jc.plot.surface(cost, result.x)
    profile = jc.plot.profile(jc.minimize, cost, start, parameter="b")
    assert np.mean(profile.get_xlim()) == pytest.approx(2) and seen == {True}
    plt.close("all")
