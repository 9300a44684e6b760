"""Finding the public reference data, which is not part of the project."""

import os
from pathlib import Path


def folder(name: str) -> Path:
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    return Path(os.environ.get("JAXOPT_COURSE_DATA", default)) / name


def why_missing(name: str) -> str | None:
    """The reason to skip a run that needs this data set, or None if it is there."""
    if folder(name).is_dir():
        return None
    return (
        f"Skipped: there is no {folder(name)}. Set JAXOPT_COURSE_DATA to a folder that holds "
        f"{name}/. docs/benchmarks.md says where to get it."
    )
