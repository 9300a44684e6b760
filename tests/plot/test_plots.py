"""What the pictures hold, read back from their axes."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import jaxopt_course as jc

pytestmark = pytest.mark.xdist_group("plot")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def wells(p):
    return (p["a"] ** 2 - 1) ** 2 + p["a"] / 5 + 3 * p["b"] ** 2


def solve(a=2.0):
    return jc.minimize(wells, {"a": a, "b": 1.0}, history=True, max_steps=50)


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_path_draws_the_valid_steps_and_the_feasible_region_on_the_given_axes():
    result, (_, ax) = solve(), plt.subplots()
    limits = {"bounds": jc.Bounds(None, {"a": 1.5, "b": None}), "ineq": lambda p: p["b"] - 0.5}
    assert jc.plot.path(wells, {"mine": result}, eq=lambda p: p["a"] - 1, ax=ax, **limits) is ax
    rows = np.column_stack([result.history.x["a"], result.history.x["b"]])[: result.nit + 1]
    (steps,) = (line for line in ax.lines if line.get_gid() == "steps")
    assert_array_equal(steps.get_xydata(), rows)
    assert labels(ax) == ["inequalities hold", "eq = 0", f"mine ({result.nit} steps)"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")
    (region,) = (c.get_paths()[0] for c in ax.collections if c.filled)
    assert region.contains_points([(1.4, 0.6), (1.6, 0.6), (1.4, 0.4)]).tolist() == [1, 0, 0]


def test_an_animation_has_a_frame_for_each_step(tmp_path):
    result = replace(solve(), nit=np.int32(3))
    jc.plot.animate(wells, result).save(tmp_path / "path.gif", writer="pillow", dpi=30)
    with Image.open(tmp_path / "path.gif") as movie:
        assert movie.n_frames == 4


def test_convergence_draws_either_measure_on_a_log_scale():
    first, second = solve(), solve(-3.0)
    ax = jc.plot.convergence([first, second])
    assert ax.get_yscale() == "log" and labels(ax) == ["run 1", "run 2"]
    assert_array_equal(ax.lines[1].get_ydata()[:3], second.history.optimality[:3])
    (line,) = jc.plot.convergence(first, measure="fun", minimum=-1).lines
    assert_allclose(line.get_ydata(), first.history.fun[: first.nit + 1] + 1)


def test_search_shows_brackets_that_hold_the_minimum_and_parabolas_that_fit():
    ax = jc.plot.search(lambda x: (x - 1) ** 2, bounds=(-4, 3), method="brent", steps=3)
    brackets = np.array([line.get_xdata() for line in ax.lines if line.get_gid() == "bracket"])
    assert_array_equal(brackets[0], [-4, 3])
    assert np.all(np.diff(np.ptp(brackets, axis=1)) < 0) and np.all(np.prod(brackets - 1, 1) <= 0)
    (x, y) = next(line for line in ax.lines if line.get_linestyle() == "--").get_data()
    assert_allclose(y, (x - 1) ** 2, atol=1e-12)


@pytest.mark.parametrize("flat", [False, True])
def test_surface_names_the_point_and_draws_its_eigen_directions(flat):
    ax = jc.plot.surface(lambda x: x[0] * x[1], [0, 0], ax=plt.gca() if flat else None)
    assert ax.get_title() == "saddle" and labels(ax) == ["curvature -1", "curvature 1"]
    x, y = ax.lines[0].get_data() if flat else ax.lines[0].get_data_3d()[:2]
    assert_allclose(y, -x, atol=1e-12)


def test_the_band_of_a_fitted_constant_is_two_standard_errors_of_the_mean():
    def level(x, height):
        return height + 0 * x

    x, y = [0, 1, 2, 3], np.array([1.0, 2.0, 4.0, 5.0])
    ax = jc.plot.fit(level, x, y, jc.curve_fit(level, x, y, {"height": 0}))
    heights = ax.collections[-1].get_paths()[0].vertices[:, 1]
    assert_allclose([heights.min(), heights.max()], 3 + np.array([-1, 1]) * y.std(ddof=1))
    assert_allclose(ax.child_axes[0].lines[-1].get_ydata(), y - 3)


def test_basins_colour_each_start_by_its_minimum():
    starts = {"a": jnp.array([-1.1, -0.9, 0.9, jnp.nan]), "b": jnp.zeros(4)}
    ax = jc.plot.basins(jc.multistart(wells, starts), starts)
    assert labels(ax) == ["cost -0.202 (2)", "cost 0.197 (1)", "not converged (1)"]
    assert_array_equal(ax.collections[0].get_offsets(), [[-1.1, 0], [-0.9, 0]])


def moved(p, shift):
    return wells(p) + shift


def test_path_and_animation_take_arguments_a_view_and_axes():
    result, view = replace(solve(), nit=np.int32(1)), ((-3, 3), (-2, 2))
    ax = jc.plot.path(moved, result, (100.0,), view=view)
    assert (ax.get_xlim(), ax.get_ylim()) == view
    assert min(c.levels.min() for c in ax.collections if hasattr(c, "levels")) > 99
    ax = plt.subplots()[1]
    ax.figure.set_dpi(10)
    assert jc.plot.animate(moved, result, (100.0,), ax=ax, view=view).to_jshtml()
    assert ax.get_xlim() == view[0]


def test_each_picture_is_drawn_on_the_given_axes():
    def level(x, height):
        return height + 0 * x

    x, y = [0, 1, 2, 3], np.array([1.0, 2.0, 4.0, 5.0])
    starts = {"a": jnp.array([-1.1, -0.9, 0.9, jnp.nan]), "b": jnp.zeros(4)}
    first, second, third, fourth, fifth = plt.subplots(5)[1]
    assert jc.plot.convergence(solve(), ax=first) is first
    assert jc.plot.basins(jc.multistart(wells, starts), starts, ax=second) is second
    fit = jc.curve_fit(level, x, y, {"height": 0})
    assert jc.plot.fit(level, x, y, fit, sigma=0.25, sigma_x=0.1, ax=third) is third
    bars = [np.ptp(part.get_segments(), axis=1) for part in third.collections[:2]]
    assert_allclose(bars, [[[0.2, 0]] * 4, [[0, 0.5]] * 4])
    jc.plot.surface(lambda x, a: a * x[0] * x[1], [0, 0], (3.0,), radius=2, ax=fourth)
    assert labels(fourth) == ["curvature -3", "curvature 3"] and fourth.get_xlim() == (-2, 2)
    jc.plot.search(lambda x, a: (x - a) ** 2, 0.0, (1.0,), steps=2, ax=fifth)
    assert_allclose(fifth.lines[0].get_ydata(), (fifth.lines[0].get_xdata() - 1) ** 2)


def test_mistakes():
    result = solve()
    with pytest.raises(ValueError, match="history=True"):
        jc.plot.convergence(replace(result, history=None))
    with pytest.raises(ValueError, match="is a batch"):
        jc.plot.path(wells, jax.tree.map(lambda a: a[None], result))
    with pytest.raises(ValueError, match="two unknowns, but there are 3"):
        jc.plot.surface(jnp.sum, [0, 0, 0])
    with pytest.raises(ValueError, match="must return one number"):
        jc.plot.path(lambda p: [p["a"], p["b"]], result)
    with pytest.raises(ValueError, match="that of multistart"):
        jc.plot.basins(result, [[0, 0]])
    with pytest.raises(ValueError, match="curve_fit"):
        jc.plot.fit(jnp.sin, [0], [0], result)


@pytest.mark.thorough
def test_a_fitted_curve_is_smooth_on_a_log_scale():
    def response(dose, half):
        return dose / (dose + half)

    doses = np.logspace(-9, -4, 10)
    data = response(doses, 3e-8) + 0.01 * np.cos(np.arange(10))
    ax = jc.plot.fit(response, doses, data, jc.curve_fit(response, doses, data, [1e-7]))
    (curve,) = (line for line in ax.lines if line.get_label() == "fit")
    assert np.diff(curve.get_ydata()).max() < 0.02
