"""A solve is as fresh as a plain call of its cost, and compiles only for a new structure."""

import functools
import gc
import re
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas
import pytest
import scipy.sparse
from jax import lax
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import jaxopt_course as jc
from jaxopt_course.api.sources import as_cost, source
from jaxopt_course.core.problem import Problem
from jaxopt_course.engine import compiled
from jaxopt_course.tracing.flatten import Layout

CENTRE = 1.0


def traced(fun, args=()):
    return Problem(source("fun", fun, args, as_cost).traced(Layout.of(0.0, "x0")[0]))


def value_at_zero(fun, args=()):
    return float(traced(fun, args).value(jnp.zeros(1)))


@pytest.mark.parametrize("wrap", [lambda cost: cost, jax.jit])
def test_products_have_full_precision_unless_the_user_has_chosen(wrap):
    def precisions(**own):
        cost = wrap(lambda x: jnp.dot(jnp.full(2, x), jnp.ones(2), **own))
        return set(re.findall(r"Precision\.(\w+)", str(traced(cost).program.jaxpr)))

    assert precisions() == {"HIGHEST"}
    assert precisions(precision="high") == {"HIGH"}
    with jax.default_matmul_precision("high"):
        assert precisions() == {"HIGH"}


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
    assert first.function.traced is second.function.traced
    assert second.value(jnp.zeros(1)) == 2


def test_arguments_may_be_branched_on_and_passed_to_numpy():
    def cost(x, weight, data):
        return x + (np.median(data) if weight > 0 else -1)

    assert value_at_zero(cost, (1.0, np.array([1.0, 5.0, 6.0]))) == 5
    assert value_at_zero(cost, (1.0, np.array([1.0, 2.0, 6.0]))) == 2
    assert value_at_zero(cost, (-1.0, np.array([1.0, 2.0, 6.0]))) == -1


def test_anything_but_a_tuple_is_one_argument():
    assert value_at_zero(lambda x, pair: x + pair[1], [1.0, 7.0]) == 7


class Base:
    target = 1.0


class Derived(Base):
    @property
    def read(self):
        return self.target


def test_a_change_is_seen_wherever_it_is_kept(monkeypatch):
    package, matrix = types.ModuleType("package"), scipy.sparse.csr_array([[1.0]])
    package.config = types.ModuleType("config")
    package.config.target = 1.0
    readers = lambda: Derived.target, lambda: Derived().read, lambda: package.config.target
    costs = [lambda x, read=read: x + read() for read in (*readers, lambda: matrix.data[0])]
    assert list(map(value_at_zero, costs)) == [1] * 4
    monkeypatch.setattr(Base, "target", 3.0)
    package.config.target = matrix.data[0] = 3.0
    assert list(map(value_at_zero, costs)) == [3] * 4


def nested(a, b, data):
    """Its numbers and arrays lie inside every kind of call, loop and branch."""

    def cost(x):
        y = lax.scan(lambda y, t: (y + a * t * data, y), x + data, data, reverse=True)[1][0]
        y = lax.cond(y[0] > 0, lambda y: y + b * data, lambda y: y - a, y)
        y = jax.checkpoint(lambda y: y * b + data)(y)
        y = jax.jit(lambda y: y + a * data)(y)
        return jnp.sum(y + lax.while_loop(lambda z: z[0] < 9 * b, lambda z: z + a, data))

    return cost


def test_closures_share_a_trace_for_new_arrays_and_at_most_two_for_new_numbers():
    cases = [(0.5, 1, [1, 2]), (0.5, 1, [3, 4]), (2, 1, [1, 2]), (2, 3, [5, 6]), (7, 0, [1, 1])]
    costs = [nested(a, b, np.array(data, float)) for a, b, data in cases]
    traces = [traced(cost).function.traced for cost in costs]
    assert traces[0] is traces[1] and traces[2] is traces[3] is traces[4]
    assert_allclose(list(map(value_at_zero, costs)), [cost(0.0) for cost in costs])


def test_a_loop_of_closures_compiles_twice_at_most(caplog):
    table = pandas.DataFrame({"name": ["a"], "offset": [0.5]})

    def solve(a):
        return jc.root(lambda x: x - a - table.offset[0], bounds=(-1, 300), method="bisection").x

    with jax.log_compiles():
        assert_allclose(list(map(solve, range(20))), np.arange(20) + 0.5)
    assert caplog.text.count("Compiling jit(solve)") == 2


def test_a_jitted_cost_is_as_fresh_as_jax_has_it():
    offsets = [1.0]
    cost = jax.jit(lambda x, k: x + k * offsets[0])
    assert [value_at_zero(cost, (k,)) for k in (1, 1, 2, 3.0, 4.0)] == [1, 1, 2, 3, 4]
    offsets[0] = 5.0
    cost.clear_cache()
    assert value_at_zero(cost, (1,)) == cost(0.0, 1) == 5


@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_costs_that_differ_only_in_a_derivative_rule_are_told_apart(mode):
    def with_slope(slope):
        if mode == "forward":
            rule = jax.custom_jvp(jnp.sin)
            rule.defjvps(lambda tangent, *_: tangent * slope.sum())
        else:
            rule = jax.custom_vjp(jnp.sin)
            rule.defvjp(lambda x: (rule(x), None), lambda _, back: (back * slope.sum(),))
        return rule

    first = np.ones(2)
    assert (
        traced(with_slope(first)).function.traced is traced(with_slope(np.ones(2))).function.traced
    )
    first *= 2  # The first rule now says 4, and must no longer stand for one that says 2.
    for slope in (np.ones(2), first):
        assert traced(with_slope(slope)).gradient(jnp.zeros(1)) == slope.sum()


def test_a_derivative_rule_may_close_over_an_argument():
    def cost(x, slope):
        rule = jax.custom_jvp(jnp.sin)
        rule.defjvps(lambda tangent, *_: tangent * slope)
        return rule(x)

    assert [traced(cost, (slope,)).gradient(jnp.zeros(1)) for slope in (2.0, 3.0)] == [2, 3]


def test_a_callback_made_anew_is_recognised_by_its_code_and_variables():
    def foreign(offset):
        return lambda x: jax.pure_callback(lambda x: np.asarray(x) + offset, x, x)

    assert traced(foreign(1.0)).function.traced is traced(foreign(1.0)).function.traced
    assert [value_at_zero(foreign(offset)) for offset in (1.0, 2.0)] == [1, 2]


def shifted(offset, x, scale):
    return scale * np.asarray(x) + offset


def test_a_partial_made_anew_is_recognised_by_its_function_and_arguments():
    def foreign(offset, scale=1.0):
        return lambda x: jax.pure_callback(functools.partial(shifted, offset, scale=scale), x, x)

    assert traced(foreign(1.0)).function.traced is traced(foreign(1.0)).function.traced
    assert traced(foreign(1.0)).function.traced is not traced(foreign(1.0, 2.0)).function.traced
    assert [value_at_zero(foreign(offset)) for offset in (1.0, 2.0)] == [1, 2]


def test_a_float_argument_may_be_static_or_a_key():
    jitted = jax.jit(lambda x, power: (x + 2) ** power, static_argnums=1)
    assert [value_at_zero(jitted, (power,)) for power in (2.0, 3.0)] == [4, 8]
    assert value_at_zero(lambda x, key: x + {0.5: 7}[key], (0.5,)) == 7


def test_a_changed_optimiser_is_seen_and_a_new_copy_compiles_nothing():
    rates = [0.25]

    def prepare():
        optimiser = optax.sgd(lambda count: rates[0])
        return jc.minimize.prepare(jnp.square, 1.0, method=optimiser).plan

    first = prepare()
    assert prepare() is first
    rates[0] = 0.5
    assert prepare() is not first


@pytest.mark.thorough
def test_a_compiled_solve_is_freed_when_it_is_dropped():
    def count_after_dropping_all():
        for steps in range(compiled.MOST_COMPILED):
            other = jc.root.prepare(jnp.sin, 1.0, history=True, max_steps=steps).plan
            other.jitted(type(other).solve)
        gc.collect()
        return len(client.live_executables())

    solve = jc.root.prepare(lambda x: jnp.cbrt(x) - 1, bounds=(0, 3), method="bisection")
    client, plan = jax.devices()[0].client, weakref.ref(solve.plan)
    before = count_after_dropping_all()
    solve.run()
    assert len(client.live_executables()) > before
    del solve
    assert count_after_dropping_all() <= before and plan() is None


@pytest.mark.thorough
def test_an_adaptive_integrator_is_fitted():
    def model(t, a, k):
        def rates(y, _):
            return jnp.stack([-a * y[0], a * y[0] - k * y[1]])

        return odeint(rates, np.array([1.0, 0.0]), t)[:, 1]

    t = np.arange(6.0)
    with jax.numpy_rank_promotion("allow"):
        fit = jc.curve_fit(model, t, 2 * (np.exp(-t / 2) - np.exp(-t)), [1.2, 0.3])
    assert fit.success
    assert_allclose(fit.x, [1, 0.5], rtol=1e-6)
