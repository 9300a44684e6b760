"""Imports point down the table of folders in docs/architecture.md."""

import re

from tests.harness import ROOT

PACKAGE = ROOT / "jaxopt_course"


def test_each_folder_imports_only_from_those_below_it():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    rows = [re.findall(r"`(\w+)/`", cell) for cell in re.findall(r"^\| (`\w+/`.*?) \|", page, re.M)]
    order = [folder for row in rows for folder in row]
    assert sorted(order) == sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))
    for place, folder in enumerate(order):
        for path in (PACKAGE / folder).rglob("*.py"):
            imported = re.findall(r"from jaxopt_course\.(\w+)", path.read_text(encoding="utf-8"))
            assert not set(imported) & set(order[:place]), path
