"""A trace is reused exactly when the function would compute the same thing."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxopt_course.api.call import bind
from jaxopt_course.core.flatten import Layout
from jaxopt_course.core.objective import Objective

CENTRE = 1.0


def traced(fun, args=()):
    return bind(Objective, fun, "fun", Layout.of(0.0, "x0")[0], args, False)


def value_at_zero(fun, args=()):
    return float(traced(fun, args).value(jnp.zeros(1)))


def test_a_changed_matmul_precision_is_seen():
    def cost(x):
        return jnp.full(2, x) @ jnp.ones(2)

    assert "HIGHEST" not in str(traced(cost).traced.program.jaxpr)
    with jax.default_matmul_precision("highest"):
        assert "HIGHEST" in str(traced(cost).traced.program.jaxpr)


def test_a_changed_global_is_seen(monkeypatch):
    def inner(x):
        return x + CENTRE

    def cost(x):
        return inner(x)

    assert value_at_zero(cost) == 1
    monkeypatch.setitem(globals(), "CENTRE", 2.0)
    assert value_at_zero(cost) == 2


@pytest.mark.parametrize("size", [3, 1000])
def test_an_array_changed_in_place_is_seen_and_the_old_trace_is_unharmed(size):
    def cost_for(data):
        return lambda x: jnp.sum(x + data)

    data = np.ones(size)
    assert value_at_zero(cost_for(data)) == size
    data *= 2
    assert value_at_zero(cost_for(data)) == 2 * size
    assert value_at_zero(cost_for(np.ones(size))) == size


def test_a_changed_attribute_is_seen_through_methods_partials_and_args():
    class Model:
        def cost(self, x, extra=0.0):
            return x + self.settings.centre + extra

    model = Model()
    for centre in (1.0, 2.0):
        model.settings = types.SimpleNamespace(centre=centre)
        assert value_at_zero(model.cost) == centre
        assert value_at_zero(functools.partial(model.cost, extra=1.0)) == centre + 1
        assert value_at_zero(lambda x, model: model.cost(x), (model,)) == centre


def test_a_function_made_anew_reuses_the_trace():
    first, second = (traced(lambda x, a: x + a, (a,)) for a in (1.0, 2.0))
    assert first.traced is second.traced
    assert second.value(jnp.zeros(1)) == 2


def test_arguments_may_be_branched_on_and_passed_to_numpy():
    def cost(x, weight, data):
        return x + (np.median(data) if weight > 0 else -1)

    assert value_at_zero(cost, (1.0, np.array([1.0, 5.0, 6.0]))) == 5
    assert value_at_zero(cost, (1.0, np.array([1.0, 2.0, 6.0]))) == 2
    assert value_at_zero(cost, (-1.0, np.array([1.0, 2.0, 6.0]))) == -1


def test_anything_but_a_tuple_is_one_argument():
    assert value_at_zero(lambda x, pair: x + pair[1], [1.0, 7.0]) == 7
