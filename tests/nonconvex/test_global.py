import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_course as jc
from tests.harness import GLOBAL, each, pick, status

BOX = [(-5.0, 5.0), (-4.0, 6.0)]
CENTRE = np.array([1.3, -2.1])
COSTS = {
    "ripples": lambda x: jnp.sum((x - CENTRE) ** 2 + 10 - 10 * jnp.cos(2 * np.pi * (x - CENTRE))),
    "kink": lambda x: jnp.sum(jnp.abs(x - CENTRE)),
    "corner": lambda x: x[0] - x[1] + 11,
    "needle": lambda x: (
        2 + 1e-3 * (x @ x - CENTRE @ CENTRE) - 2 / (1 + 1e10 * jnp.sum((x - CENTRE) ** 2))
    ),
    "step": lambda x: jnp.where(x[0] > 4.9, 5 - x[0], 6 + x[0]) + (x[1] - 1) ** 2,
    "nowhere": lambda x: x[0] * np.nan,
}


def cost(x, index):
    """It is far lower outside the box, so any evaluation there would win."""
    outside = jnp.any((x < np.array(BOX)[:, 0]) | (x > np.array(BOX)[:, 1]))
    return jnp.where(outside, -1e9, pick(COSTS.values(), index, x))


def solve(method, name, **options):
    return jc.minimize_global(
        cost, BOX, np.array(list(COSTS).index(name)), method=method, **options
    )


@pytest.mark.thorough
@each(GLOBAL)
def test_global_minima_inside_the_box(solver):
    for name, expected in [
        ("ripples", CENTRE),
        ("kink", CENTRE),
        ("corner", (-5, 6)),
        ("step", (5, 1)),
    ]:
        result = solve(solver.method, name, key=3)
        assert result.success, (name, result)
        assert_allclose([*result.x, result.fun], [*expected, 0], atol=1e-7, err_msg=name)
    assert ("not a proof" in result.message) == (solver.method != "branch-and-bound")
    assert status(solve(solver.method, "nowhere")) == jc.Status.NOT_FINITE
    assert status(solve(solver.method, "ripples", max_steps=2)) == jc.Status.MAX_STEPS


@each(
    [solver for solver in GLOBAL if solver.method not in ("grid", "branch-and-bound")],
    usually=("coverings", "annealing"),
)
@pytest.mark.thorough
def test_the_key_decides_the_search(solver):
    first, again, other = (solve(solver.method, "kink", key=k) for k in (1, jax.random.key(1), 2))
    assert_array_equal([*first.x, first.nfev], [*again.x, again.nfev])
    assert other.nfev != first.nfev


@pytest.mark.thorough
@each([solver for solver in GLOBAL if solver.method == "branch-and-bound"])
def test_branch_and_bound_finds_a_needle_and_its_bound_always_holds(solver):
    result = solve(solver.method, "needle")
    assert result.success and result.lower_bound <= result.fun < result.lower_bound + 1e-7
    assert_allclose(result.x, CENTRE, atol=1e-7)
    for steps in (1, 5, 10):
        assert solve(solver.method, "needle", max_steps=steps).lower_bound <= result.fun


@pytest.mark.thorough
def test_a_full_pool_keeps_its_bound():
    def flat(x):
        return jnp.sum(jnp.sin(x) ** 2 + jnp.cos(x) ** 2) - jnp.exp(
            -1e14 * jnp.sum((x - 0.123) ** 2)
        )

    result = jc.minimize_global(flat, BOX, method=jc.BranchAndBound(max_boxes=512), tol=1e-9)
    assert status(result) == jc.Status.STALLED and "max_boxes" in result.message
    assert result.lower_bound <= 1


@pytest.mark.thorough
def test_a_lipschitz_constant_stands_in_for_a_missing_rule():
    def lowest_gap(x):
        return jnp.sort(jnp.abs(x - jnp.array([0.5, 3.0])) + jnp.array([1.0, 0.0]))[0]

    with pytest.raises(TypeError, match=r"`sort`.*lipschitz"):
        jc.minimize_global(lowest_gap, (0, 4), method="branch-and-bound")
    result = jc.minimize_global(lowest_gap, (0, 4), method=jc.BranchAndBound(lipschitz=1), tol=1e-6)
    assert result.success and -1e-6 <= result.lower_bound <= 0
    assert_allclose(result.x, 3, atol=1e-6)


def test_a_plain_grid_and_one_too_large():
    result = solve(jc.Grid(points=101, refine=False), "kink")
    assert result.success and result.nfev >= 101**2
    assert_allclose(result.x, CENTRE, atol=1e-12)
    with pytest.raises(ValueError, match=r"100\^6 = 1,000,000,000,000 points.*limit"):
        jc.minimize_global(jnp.sum, [(0, 1)] * 6, method=jc.Grid(points=100))
