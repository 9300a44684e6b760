import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_course as jc

ROWS = np.linspace(-1, 2, 80).reshape(40, 2)


def distance(x, rows):
    return jnp.sum((rows - x[None, :]) ** 2)


def explicit_mesh():
    kinds = (jax.sharding.AxisType.Explicit,)
    return jax.sharding.Mesh(jax.devices()[:1], ("rows",), axis_types=kinds)


def split(array):
    return jax.device_put(array, jax.NamedSharding(explicit_mesh(), jax.P("rows")))


def test_data_may_be_split_along_an_explicit_axis():
    assert_allclose(jc.minimize(distance, np.zeros(2), (split(ROWS),)).x, ROWS.mean(0))


@pytest.mark.parametrize(
    "solve",
    [
        jax.vmap(lambda x0: jc.minimize(jc.problems.rosenbrock, x0).x),
        lambda starts: jc.multistart(jc.problems.rosenbrock, starts),
    ],
)
def test_a_batch_split_along_an_explicit_axis_is_refused(solve):
    with pytest.raises(ValueError, match="cannot be split"):
        solve(split(ROWS))


@pytest.mark.parametrize(
    "solve",
    [
        lambda rows: jc.minimize(jc.problems.rosenbrock, rows[0]).x,
        lambda rows: jc.minimize(distance, np.zeros(2), (rows,)).x,
        lambda rows: jc.minimize(lambda x: distance(x, rows), np.zeros(2)).x,
    ],
    ids=["start", "argument", "closed over"],
)
def test_a_checked_shard_map_is_refused_with_the_remedy(solve):
    rows = jax.P("rows")
    spread = jax.shard_map(solve, mesh=explicit_mesh(), in_specs=rows, out_specs=rows)
    with pytest.raises(ValueError, match=r"A solve inside .* check_vma=False"):
        jax.jit(spread)(split(ROWS))


@pytest.mark.thorough
def test_a_cost_traced_inside_a_shard_map_can_be_solved_outside():
    def cost(x):
        return jnp.sum((x[1:] - 2) ** 2) + x[0] ** 2

    def solve(rows):
        return jc.minimize(cost, rows[0]).x

    mesh, rows = jax.sharding.Mesh(jax.devices()[:1], ("starts",)), jax.P("starts")
    spread = jax.shard_map(solve, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)
    jax.eval_shape(spread, ROWS)
    assert_allclose(solve(split(ROWS).sum(0)[None]), [0, 2], atol=1e-12)
