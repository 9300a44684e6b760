"""Hooks that let the same Markdown be read in the repository and as a site.

The README and the guide for contributors become pages, as does each source file that is linked to.
"""

import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
OUTSIDE = {"index.md": ROOT / "README.md", "contributing.md": ROOT / "CONTRIBUTING.md"}
LINK = re.compile(r"(?<=\]\()[\w./]+(?=[#)])")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for place, path in OUTSIDE.items():
        files.append(File.generated(config, place, content=path.read_text(encoding="utf-8")))
    pages = [*OUTSIDE.values(), *DOCS.rglob("*.md")]
    linked = {
        (page.parent / link).resolve()
        for page in pages
        for link in LINK.findall(page.read_text(encoding="utf-8"))
    }
    for path in sorted(path for path in linked if path.suffix == ".py"):
        title, code = path.relative_to(ROOT).as_posix(), path.read_text(encoding="utf-8")
        text = f"# `{title}`\n\n````python\n{code}````\n"
        files.append(File.generated(config, _place(path).as_posix(), content=text))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    place = Path(page.file.src_uri)
    if place.parts[0] == "source":
        return markdown
    folder = OUTSIDE.get(page.file.src_uri, DOCS / place).parent

    def relink(link: re.Match[str]) -> str:
        return Path(os.path.relpath(_place((folder / link[0]).resolve()), place.parent)).as_posix()

    return LINK.sub(relink, markdown)


def _place(path: Path) -> Path:
    """Where a file of the repository is in the site."""
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS)
    places = {outside: Path(place) for place, outside in OUTSIDE.items()}
    return places.get(path) or Path("source", path.relative_to(ROOT)).with_suffix(".md")
