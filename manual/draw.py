"""Draw the manual's pictures again, by running the samples of each page that saves one.

python -m manual.draw [PAGE ...]
"""

import contextlib
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parents[1] / "docs"
SAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def main() -> None:
    for page in [Path(name).resolve() for name in sys.argv[1:]] or sorted(DOCS.rglob("*.md")):
        samples = SAMPLE.findall(page.read_text(encoding="utf-8"))
        last = max((i for i, sample in enumerate(samples) if "savefig" in sample), default=-1)
        with contextlib.chdir(page.parent):
            exec("\n".join(samples[: last + 1]), {"__name__": "__main__"})
        plt.close("all")


if __name__ == "__main__":
    main()
