"""`compare` runs each method as its own user would, and judges them all by one test."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pandas as pd
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxopt_course as jc
from jaxopt_course.comparing import timing
from jaxopt_course.comparing.optax_loop import run_optax

pytestmark = pytest.mark.xdist_group("compare")
thorough = pytest.mark.thorough

STARTS = np.random.default_rng(0).uniform(-2, 2, (6, 2))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2) / 2 + 1


def by_method(found):
    return {row["method"]: row for row in found.rows}


def test_the_table_and_the_picture():
    methods = {"<newton>": "newton", "halving": optax.sgd(0.5), "slow": optax.sgd(1e-3)}
    starts = np.array([[4.0, 3], [3, 5], [3, 3], [np.nan, 0]])
    found = jc.compare(bowl, starts, (3.0,), methods=methods, tol=1e-3, max_steps=50)
    table = pd.DataFrame(found.rows).set_index("method")
    assert table.solved.tolist() == [0.75, 0.75, 0.25] and found.tol == 1e-3
    # Halving a gradient of 1 or 2 takes 10 or 11 steps to reach 1e-3.
    assert table.steps.tolist() == [2 / 4, 21 / 4, 100 / 4] and table.evaluations["slow"] == 26
    assert_allclose(table.fun["halving"], 1, atol=1e-6)
    assert (table.seconds > 0).all() and (table.first_call > table.seconds).all()
    assert table.note["halving"] in ("under vmap", "under lax.map")

    lines = repr(found).splitlines()
    assert len({len(line) for line in lines[:4]}) == 1 and lines[3].split()[:2] == ["slow", "25%"]
    assert "&lt;newton&gt;" in found._repr_html_() and "<newton>" not in found._repr_html_()

    left, middle, right = jc.plot.compare(found, ax=plt.subplots(1, 3)[1])
    evaluations, heights = left.lines[1].get_data()
    assert_allclose([evaluations[:3], heights[:3]], [[1.5, 2, 2.5], [1 / 8, 1 / 32, 1 / 128]])
    assert np.all(np.diff(middle.lines[1].get_xdata()) >= 0)
    assert [bar.get_width() for bar in right.patches] == [75, 75, 25]
    assert len(jc.plot.compare(found, plt.subplots()[1])[0].figure.axes) == 3


@thorough
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_default_field(dtype):
    starts = {"a": STARTS[:, 0].astype(dtype), "b": STARTS[:, 1].astype(dtype)}
    found = jc.compare(lambda p: jnp.cosh(p["a"] - 1) + 5 * (p["a"] + p["b"]) ** 2, starts)
    rows = by_method(found)
    assert list(rows) == [
        "default",
        "steepest-descent",
        "cg",
        "newton",
        "optax L-BFGS",
        "optax Adam",
    ]
    assert all(row["solved"] == 1 and abs(row["fun"] - 1) < 1e-5 for row in rows.values())
    assert rows["newton"]["steps"] < rows["steepest-descent"]["steps"]
    assert "learning rate" in rows["optax Adam"]["note"]


@thorough
def test_a_method_that_cannot_take_the_problem_says_why():
    def cost(x):  # This loop has no reverse mode.
        return lax.while_loop(lambda v: v > 1e9, lambda v: v / 2, jnp.sum((x - 1) ** 2))

    found = jc.compare(cost, STARTS, methods=[None, optax.adam(0.1), optax.sgd(0.1)])
    rows = by_method(found)
    assert rows["default"]["solved"] == 1 and rows["optax 1"]["solved"] == 0
    assert "while_loop" in rows["optax 2"]["note"] and np.isnan(rows["optax 2"]["seconds"])
    assert "not run" in repr(found) and len(jc.plot.compare(found)[0].lines) == 1
    (row,) = jc.compare(bowl, np.zeros((1, 20_000)), 1.0, methods=[jc.BFGS()]).rows
    assert row["method"] == "BFGS" and "20,000" in row["note"]


@thorough
def test_a_plateau_is_not_solved_and_a_kink_can_be():
    methods = [None, optax.sgd(1e4)]
    well = jc.compare(lambda x: -jnp.exp(-(x**2)), [0.5, 1.0], methods=methods)
    assert [row["solved"] for row in well.rows] == [1, 0]
    corner = jc.compare(lambda x: jnp.abs(x - 1).sum(), STARTS, methods=methods, max_steps=200)
    assert [row["solved"] for row in corner.rows] == [1, 0] and "kink" in repr(corner)
    idle = jc.compare(
        lambda x: jnp.abs(x - 1).sum(), STARTS, methods=[optax.sgd(1e-6)], max_steps=3
    )
    assert idle.rows[0]["solved"] == 0
    left = jc.plot.compare(idle)[0]  # No other method has reached its cost, so none is subtracted.
    assert left.get_ylabel() == "cost"
    assert_allclose(left.lines[0].get_ydata(), idle.rows[0]["fun"], rtol=1e-4)


@thorough
@pytest.mark.parametrize(
    "optimiser",
    [
        optax.lbfgs(),
        optax.adam(0.05),
        optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(30)),
    ],
)
def test_the_plain_loop_takes_optaxs_own_steps_and_counts_every_evaluation(optimiser):
    calls = []

    def counted(x):
        jax.debug.callback(lambda: calls.append(1))
        return jc.problems.rosenbrock(x)

    end = jax.block_until_ready(run_optax(optimiser, counted, 0.0, jnp.asarray(STARTS[0]), 5))
    jax.effects_barrier()
    assert end.evaluations == len(calls)

    x, state, cost = jnp.asarray(STARTS[0]), optimiser.init(STARTS[0]), jc.problems.rosenbrock
    for _ in range(5):
        value, grad = jax.value_and_grad(cost)(x)
        change, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=cost)
        x += change
    assert_allclose(end.x, x)


def test_the_rounds_are_interleaved_and_a_slow_run_gets_one(monkeypatch):
    order, seconds = [], {"a": iter([0.3, 0.1, 0.2]), "b": iter([0.5] * 3), "slow": iter([9])}
    monkeypatch.setattr(timing, "timed", lambda name: order.append(name) or next(seconds[name]))
    assert timing.race({name: name for name in seconds}, 3) == {"a": 0.1, "b": 0.5, "slow": 9}
    assert order == ["a", "b", "slow", "a", "b", "a", "b"]


def test_mistakes():
    for methods in ("newton", [], optax.adam(0.1)):
        with pytest.raises(TypeError, match="`methods` must be a list"):
            jc.compare(bowl, STARTS, 0.0, methods=methods)
    with pytest.raises(ValueError, match="nweton"):
        jc.compare(bowl, STARTS, 0.0, methods=["nweton"])
    with pytest.raises(ValueError, match="one entry for each start"):
        jc.compare(bowl, 1.0, 0.0)
    with pytest.raises(ValueError, match="must return a scalar"):
        jc.compare(jnp.sin, STARTS)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda starts: jc.compare(bowl, starts, 0.0))(STARTS)
    with pytest.raises(TypeError, match="compare returned"):
        jc.plot.compare([])
