"""Each line search alone, on functions of one variable."""

import jax
import jax.numpy as jnp
import pytest

import jaxopt_course as jc
from jaxopt_course.line_search.interpolation import cubic_minimum, quadratic_minimum
from jaxopt_course.line_search.search import Sample

RAYS = {
    "far minimum": lambda t: (t - 300) ** 2,
    "near minimum": lambda t: (t - 1e-5) ** 2,
    "wall": lambda t: jnp.exp(60 * t) - 600 * t,
    "undefined beyond 0.1": lambda t: -20 * t - jnp.log(0.1 - t),
    "concave at first": lambda t: jnp.cos(t / 10 + 0.01),
}


def search(line_search, ray):
    def sample(size):
        value, slope = jax.value_and_grad(ray)(size)
        return Sample(size, jnp.where(jnp.isfinite(value), value, jnp.inf), slope)

    start = sample(jnp.zeros(()))
    state = line_search.init(start)
    for _ in range(60):
        seen = start, state, sample(state.size), 1e-15 * abs(start.value)
        if line_search.accepts(*seen):
            return start, seen[2]
        state = line_search.retry(*seen)
    pytest.fail("The search never accepted a step.")


@pytest.mark.parametrize("name", RAYS)
def test_strong_wolfe_conditions_hold(name):
    start, end = search(jc.StrongWolfe(sufficient_decrease=0.05, curvature=0.1), RAYS[name])
    assert end.value <= start.value + 0.05 * end.size * start.slope
    assert abs(end.slope) <= 0.1 * abs(start.slope)


@pytest.mark.parametrize(
    ("name", "minimum"),
    list(zip(RAYS, [300, 1e-5, 0.03837641821656743, 0.05, 31.315926535897932], strict=True)),
)
def test_exact_search_finds_the_minimum(name, minimum):
    assert float(search(jc.Exact(), RAYS[name])[1].size) == pytest.approx(minimum, rel=1e-7)


def test_backtracking_takes_the_first_step_that_is_low_enough():
    # For (t − 0.1)², Armijo's condition with c = ½ holds up to t = 0.1.
    _, end = search(jc.Backtracking(sufficient_decrease=0.5, shrink=0.3), lambda t: (t - 0.1) ** 2)
    assert float(end.size) == pytest.approx(0.09)


@pytest.mark.parametrize("line_search", [jc.FixedStep(), jc.Backtracking()])
def test_an_undefined_trial_is_halved(line_search):
    assert search(line_search, RAYS["undefined beyond 0.1"])[1].size == 1 / 16


def test_a_kink_ends_the_search_at_its_lowest_sample():
    _, end = search(jc.StrongWolfe(), lambda t: jnp.abs(t - 0.3))
    assert float(end.size) == pytest.approx(0.3, abs=1e-3)


def test_slopes_decide_where_rounding_hides_the_values():
    _, end = search(jc.Exact(), lambda t: 1e20 + (t - 0.3) ** 2)
    assert float(end.size) == pytest.approx(0.3)


def test_interpolation_recovers_polynomials():
    assert quadratic_minimum(-1.0, 1.0) == 0.25  # 2u² − u
    assert float(cubic_minimum(-0.75, 2.25, 0.25)) == pytest.approx(0.5)  # u³ − ¾u
