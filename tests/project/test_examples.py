"""Each example runs, agrees with the independent answers that it prints, and saves its figure.

It runs in a process of its own, with the compiler's default settings.
"""

import ast
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.harness import as_a_user

EXAMPLES = Path(__file__).parents[2] / "examples"
COMPARISON = re.compile(r"^.+: ([^:]+) \([^:]+: ([^:]+)\)$", re.MULTILINE)
# How many comparisons each prints, and the difference allowed: about its last printed digit.
EXPECTED = {
    "certified_minimum": (2, 2e-6),
    "data_fitting": (7, 2e-4),
    "geometric_median": (4, 2e-5),
    "image_stack": (3, (0, 2e-4, 0.015)),
    "inverse_kinematics": (3, 2e-3),
    "lasso_path": (3, 2e-3),
    "learning": (3, 2e-3),
    "linear_algebra": (6, 2e-6),
    "ode_fitting": (5, 2e-3),
    "one_dimension": (9, 2e-7),
    "planning": (4, 2e-4),
    "predictive_control": (2, (2e-3, 0.03)),
    "shared_parameter": (1, 2e-4),
    "slam": (1, 2e-4),
    "template_matching": (2, 0.02),
    "tidal_turbine": (2, 2e-3),
    "trajectory": (2, 0.01),
    "zigzag": (9, 2e-4),
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """What an example prints, and then the value of an expression in its variables, if given."""

    def run(name, *arguments, then=None):
        script = str(EXAMPLES / f"{name}.py")
        shown = f"import runpy; print(eval({then!r}, runpy.run_path({script!r})))"
        return as_a_user(*(("-c", shown) if then else (script,)), *arguments, cwd=tmp_path)

    monkeypatch.chdir(tmp_path)
    return run


def last_value(printed):
    return ast.literal_eval(printed.splitlines()[-1])


def numbers(text):
    return [float(word) for word in text.strip("[]").split()]


def test_no_example_is_left_out():
    names = {path.stem for path in EXAMPLES.glob("*.py")}
    assert names == {*EXPECTED, "quick_start", "logistic_regression"}


@pytest.mark.thorough
@pytest.mark.parametrize("name", EXPECTED)
def test_example(name, run):
    count, allowed = EXPECTED[name]
    comparisons = COMPARISON.findall(run(name))
    assert len(comparisons) == count
    for (found, independent), atol in zip(comparisons, np.resize(allowed, count), strict=True):
        assert_allclose(numbers(found), numbers(independent), atol=atol, rtol=0, equal_nan=False)
    assert plt.imread(f"{name}.png")[..., :3].std() > 0.05


@pytest.mark.thorough
def test_slam_reads_a_g2o_file(run):
    """Two steps of 1 and a direct measurement of 2.3, all equally sure, each err by 0.1."""
    vertices = [f"VERTEX_SE2 {name} {name / 10} 0.1 0" for name in (10, 30, 20)]
    edges = [f"EDGE_SE2 {e} 0 0 100 0 0 100 0 100" for e in ("10 20 1", "20 30 1", "10 30 2.3")]
    Path("line.g2o").write_text("\n".join(["# A comment", *vertices, "", *edges]))
    success, x = last_value(run("slam", "line.g2o", then="bool(fit.success), fit.x[:, 0].tolist()"))
    assert success
    assert_allclose(x, [1, 3.2, 2.1])


def test_quick_start_finds_all_four_minima(run):
    printed = run("quick_start")
    assert re.search(r"jaxopt_course +100% .*\noptax L-BFGS +\d", printed)
    minima = re.findall(r"minimum at \((.*)\)", printed)
    assert minima == ["-3.78, -3.28", "-2.81,  3.13", " 3.00,  2.00", " 3.58, -1.85"]


@pytest.mark.thorough
def test_logistic_regression_matches_scikit_learn(run):
    assert last_value(run("logistic_regression", then="error")) < 1e-5
