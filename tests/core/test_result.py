from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxopt_course as jc


def cost(x):
    return (x["a"] ** 2 - 2) ** 2


def test_results_of_different_costs_and_methods_have_one_structure():
    kinked = jc.minimize(lambda x: abs(x["a"]), {"a": 1.0}, method="nelder-mead")
    assert jax.tree.structure(kinked) == jax.tree.structure(jc.minimize(cost, {"a": 1.0}))


def test_one_result_prints_as_a_table():
    text = str(jc.minimize(cost, {"a": 1.0}))
    assert text.splitlines()[:2] == ["status      CONVERGED", "x           {'a': 1.41421356}"]
    assert "Converged as far as float64 allows" in text


def test_a_batch_prints_a_count_for_each_status_and_can_be_indexed():
    def solve(a):
        result = jc.minimize(cost, {"a": a})
        assert "outside jit" in result.message and "Result(" in repr(result)
        return result, result.status == jc.Status.CONVERGED

    batch, converged = jax.vmap(solve)(jnp.array([1.0, 2.0, jnp.nan]))
    assert converged.tolist() == [True, True, False]
    assert str(batch).splitlines()[:3] == ["solves      3", "CONVERGED   2", "NOT_FINITE  1"]
    assert batch.message == "3 solves, 2 CONVERGED, 1 NOT_FINITE"
    assert "not finite" in jax.tree.map(lambda leaf: leaf[2], batch).message


@pytest.mark.thorough
def test_in_32_bit_mode_a_tolerance_out_of_reach_says_how_to_get_64():
    with jax.enable_x64(False):
        met, missed = (jc.minimize(cost, {"a": 1}, tol=tol) for tol in (1e-4, 1e-12))
    assert met.success and met.x["a"].dtype == np.float32
    assert missed.status == jc.Status.STALLED
    assert float(missed.x["a"]) == pytest.approx(2**0.5, rel=1e-6)
    assert "tol = 1e-12" in missed.message and "jax_enable_x64" in missed.message


def test_a_notebook_gets_a_table_with_the_names_escaped():
    result = jc.minimize(cost, {"a": 1.0})
    table = replace(result, x={"<script>&": result.x["a"]})._repr_html_()
    assert table.startswith("<table>") and "CONVERGED" in table
    assert "&lt;script&gt;&amp;" in table and "<script>" not in table


def made_up_batch(shape):
    """Row k has k in every number."""
    one = replace(jc.minimize(cost, {"a": 1.0}), x={"a": jnp.zeros(2), "b": jnp.zeros((), complex)})
    counts = np.arange(np.prod(shape)).reshape(shape)
    batch = jax.tree.map(lambda a: jnp.broadcast_to(a, shape + a.shape), one)
    x = jax.tree.map(lambda a: jnp.asarray(np.add.outer(counts, a)), one.x)
    return replace(batch, x=x, fun=jnp.asarray(1.0 * counts))


def test_an_index_picks_solves_and_never_reaches_into_x():
    batch = made_up_batch((2, 3))
    assert batch[1][2].x["a"].tolist() == batch[-1, -1].x["a"].tolist() == [5, 5]
    assert batch[..., 0].x["a"].tolist() == [[0, 0], [3, 3]]
    assert batch[batch.fun > 3].fun.tolist() == [4, 5]
    assert [float(one.fun) for one in batch[0]] == [0, 1, 2]
    assert jax.jit(lambda batch: batch[0][jnp.argmax(batch.fun[0])].fun)(batch) == 2
    assert "Converged" in batch[0, 0].message
    for index in (2, (0, 0, 0)):
        with pytest.raises(IndexError):
            batch[index]


def test_a_single_result_says_what_to_write_in_place_of_unpacking():
    result = jc.minimize(cost, {"a": 1.0})
    with pytest.raises(TypeError, match=r"fit\.x, fit\.covariance"):
        _popt, _pcov = result
    with pytest.raises(TypeError, match=r"result\.x"):
        result["x"]


def test_a_batch_is_a_table_for_pandas():
    batch = made_up_batch((2, 3))
    table = pd.DataFrame(batch.to_dict())
    assert list(table)[:5] == ["x['a'][0]", "x['a'][1]", "x['b'].real", "x['b'].imag", "fun"]
    assert table["x['a'][1]"].tolist() == table["fun"].tolist() == list(range(6))
    assert set(table["status"]) == {"CONVERGED"}
    assert table.iloc[4].to_dict() == batch[1, 1].to_dict()
    assert pd.DataFrame(batch[:0].to_dict()).shape == (0, table.shape[1])


@pytest.mark.thorough
def test_the_columns_of_a_fit_have_the_names_of_its_parameters():
    row = jc.curve_fit(
        lambda t, slope, fun: slope * t + fun, [-1, 0, 1], [0, 2, 2], [1, 0]
    ).to_dict()
    expected = {"slope": 1, "x.fun": 4 / 3, "stderr(slope)": 3**-0.5, "fun": 1 / 3}
    assert {name: row[name] for name in expected} == pytest.approx(expected)
