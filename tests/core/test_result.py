from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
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
