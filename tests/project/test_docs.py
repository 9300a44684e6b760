"""The samples in the README, the docs and the docstrings run, and so do the examples."""

import doctest
import importlib
import re
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parents[2]
SAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [p for p in [ROOT / "README.md", *ROOT.glob("docs/*.md")] if SAMPLE.search(p.read_text())]
MODULES = [p for p in ROOT.glob("jaxopt_course/**/*.py") if ">>>" in p.read_text()]


@pytest.fixture(autouse=True)
def jax_defaults():
    jax.config.update("jax_enable_x64", False)
    with jax.numpy_rank_promotion("allow"):
        yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)
def test_samples_run_and_print_what_they_say(page, capsys):
    namespace = {"__name__": "__main__"}
    for sample in SAMPLE.findall(page.read_text()):
        exec(sample, namespace)
        printed = capsys.readouterr().out.splitlines()
        for claim in re.findall(r"^ *print\(.*\)  # (.*)$", sample, re.MULTILINE):
            assert claim in printed


@pytest.mark.parametrize("path", sorted(MODULES), ids=lambda path: path.name)
def test_docstrings(path):
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed


def test_quick_start_finds_all_four_minima(capsys):
    runpy.run_path(str(ROOT / "examples/quick_start.py"))
    printed = capsys.readouterr().out
    assert re.search(r"jaxopt_course .* ms, 1000 of 1000", printed) and "optax" in printed
    minima = re.findall(r"minimum at \((.*)\)", printed)
    assert minima == ["-3.78, -3.28", "-2.81,  3.13", " 3.00,  2.00", " 3.58, -1.85"]


def test_logistic_regression_matches_scikit_learn():
    errors = runpy.run_path(str(ROOT / "examples/logistic_regression.py"))["errors"]
    assert max(errors) < 1e-5


def test_importing_changes_no_global_state_and_leaves_optax_alone():
    script = """
import os, sys, jax
before = dict(os.environ), dict(jax.config.values)
import jaxopt_course
assert dict(os.environ) == before[0] and "optax" not in sys.modules
assert all(jax.config.values[name] == value for name, value in before[1].items())
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=False).returncode == 0
