"""The samples in the README, the docs and the docstrings run."""

import doctest
import importlib
import importlib.metadata
import re
import subprocess
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

import jaxopt_course as jc
from manual.draw import SAMPLE
from tests.harness import thorough

ROOT = Path(__file__).parents[2]
README = ROOT / "README.md"
PAGES = [p for p in sorted(ROOT.glob("docs/**/*.md")) if SAMPLE.search(p.read_text())]
MODULES = [p for p in ROOT.glob("jaxopt_course/**/*.py") if ">>>" in p.read_text()]


@pytest.fixture(autouse=True)
def jax_defaults():
    jax.config.update("jax_enable_x64", False)
    with jax.numpy_rank_promotion("allow"):
        yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize(
    "page",
    [README, *map(thorough, PAGES)],
    ids=lambda page: f"{page.parent.name}/{page.name}" if page != README else page.name,
)
def test_samples_run_and_print_what_they_say(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for sample in SAMPLE.findall(page.read_text()):
        if "from flax" in sample:
            pytest.importorskip("flax.nnx", exc_type=ImportError)  # It may lag behind JAX.
        exec(sample, namespace)
        printed = capsys.readouterr().out.splitlines()
        assert not re.search(r"^\)  # ", sample, re.MULTILINE), "A wrapped claim goes unchecked."
        for claim in re.findall(r"^ *print\(.*\)  # (.*)$", sample, re.MULTILINE):
            assert claim in printed
    plt.close("all")
    for picture in tmp_path.glob("*.png"):
        assert f"]({picture.name})" in page.read_text() and plt.imread(picture).std() > 0.05


@pytest.mark.thorough
@pytest.mark.parametrize("path", sorted(MODULES), ids=lambda path: path.name)
def test_docstrings(path):
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed


def test_every_public_name_has_a_docstring_for_the_reference():
    for module in (jc, jc.plot):
        for name in module.__all__:
            text = getattr(module, name).__doc__
            assert text and not text.startswith(f"{name}("), name  # A dataclass makes up its own.


def test_the_version_is_the_installed_one():
    assert jc.__version__ == importlib.metadata.version("jaxopt_course")


def test_links_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]:
        for path, anchor in re.findall(r"\]\(([\w./]*)#?([\w-]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles]


def test_importing_changes_no_global_state_and_loads_no_slow_package():
    script = """
import os, sys, jax
before = dict(os.environ), dict(jax.config.values)
import jaxopt_course
assert dict(os.environ) == before[0] and not {"optax", "matplotlib", "tqdm"} & set(sys.modules)
assert all(jax.config.values[name] == value for name, value in before[1].items())
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=False).returncode == 0
