"""Running the entrants, and the table of what they did."""

import textwrap
from collections.abc import Mapping
from functools import cached_property, partial
from html import escape
from typing import Any, NamedTuple

import numpy as np

from jaxopt_course.comparing.entrants import Compiled, Entrant
from jaxopt_course.comparing.referee import Referee
from jaxopt_course.comparing.timing import race

# A curve has a point at each of these limits on the steps, which grow by about this factor.
CURVE_RATIO = 1.5
# Each column's title, and how a value is written in it.
COLUMNS = {
    "solved": ("solved", lambda share: f"{np.floor(1000 * share + 1e-9) / 10:g}%"),
    "fun": ("median cost", "{:.6g}".format),
    "steps": ("steps", "{:,.1f}".format),
    "evaluations": ("evaluations", "{:,.1f}".format),
    "seconds": ("time (ms)", lambda seconds: f"{1e3 * seconds:,.{1 if seconds > 0.01 else 3}f}"),
    "first_call": ("first call (s)", "{:.1f}".format),
}
WIDTH = 100


class Descent(NamedTuple):
    """What a method reaches when it is limited to more and more steps."""

    evaluations: np.ndarray
    seconds: np.ndarray
    costs: np.ndarray  # With a column for each start.


class Comparison:
    """What `compare` returns. It prints as a table.

    Attributes:
        rows: A dict for each method. `method` is its label, and `solved` the share of the starts
            that it solved. `fun` is the median cost at their ends, and `steps` and `evaluations`
            are means. `seconds` is the time for all the starts once compiled, and `first_call` is
            that plus the time to compile. `note` says how the method ran, or why it could not, and
            then its other numbers are NaN.
        tol: The bound on the gradient that the methods were asked for.
    """

    def __init__(self, entrants: Mapping[str, Entrant], referee: Referee, max_steps: int) -> None:
        self._referee, self._max_steps, self.tol = referee, max_steps, referee.tol
        runs = {
            (label, schedule): partial(program.run, referee.starts, np.int32(max_steps))
            for label, entrant in entrants.items()
            for schedule, program in entrant.programs.items()
        }
        ends = {key: run() for key, run in runs.items()}
        seconds = race(runs)

        self._programs: dict[str, Compiled] = {}
        self.rows: list[dict[str, Any]] = []
        for label, entrant in entrants.items():
            row = {"method": label, **dict.fromkeys(COLUMNS, np.nan), "solved": 0.0}
            notes = [entrant.note]
            if entrant.programs:
                key = min((key for key in runs if key[0] == label), key=seconds.__getitem__)
                self._programs[label] = entrant.programs[key[1]]
                notes += [f"under {key[1]}"] * (len(entrant.programs) > 1)
                row |= {
                    **referee.score(ends[key].x)._asdict(),
                    "steps": float(np.mean(np.asarray(ends[key].steps))),
                    "evaluations": float(np.mean(np.asarray(ends[key].evaluations))),
                    "seconds": seconds[key],
                    "first_call": self._programs[label].seconds + seconds[key],
                }
            self.rows.append(row | {"note": ", ".join(filter(None, notes))})

    @cached_property
    def _curves(self) -> dict[str, Descent]:
        """Each compiled program runs again, so the times are measured and not inferred."""
        runs, ends = {}, {}
        for label, program in self._programs.items():
            limit = 1
            while True:
                runs[label, limit] = partial(program.run, self._referee.starts, np.int32(limit))
                ends[label, limit] = runs[label, limit]()
                if limit >= self._max_steps or np.asarray(ends[label, limit].steps).max() < limit:
                    break
                limit = min(int(np.ceil(CURVE_RATIO * limit)), self._max_steps)
        seconds = race(runs, rounds=2, turn=0)

        def curve(label: str) -> Descent:
            keys = [key for key in runs if key[0] == label]
            return Descent(
                np.array([np.mean(np.asarray(ends[key].evaluations)) for key in keys]),
                # More steps cannot take less time, so any excess is the machine's noise.
                np.minimum.accumulate([seconds[key] for key in keys[::-1]])[::-1],
                np.array([self._referee.measure(ends[key].x).costs for key in keys]),
            )

        return {label: curve(label) for label in self._programs}

    def _cells(self) -> list[list[str]]:
        def cells(row: dict[str, Any]) -> list[str]:
            if np.isnan(row["seconds"]):
                return [row["method"], "not run", *[""] * (len(COLUMNS) - 1)]
            return [row["method"], *(write(row[name]) for name, (_, write) in COLUMNS.items())]

        return [["method", *(title for title, _ in COLUMNS.values())], *map(cells, self.rows)]

    def _remarks(self) -> list[str]:
        count = len(self._referee.at_starts.costs)
        setting = f"{count:,} start{'s' * (count > 1)}, with at most {self._max_steps:,} steps."
        notes = (f"{row['method']}: {row['note']}" for row in self.rows if row["note"])
        return [f"{setting} {self._referee.rule}", *notes]

    def __repr__(self) -> str:
        cells = self._cells()
        first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
        lines = [
            "  ".join([label.ljust(first), *map(str.rjust, rest, widths)]).rstrip()
            for label, *rest in cells
        ]
        remarks = (textwrap.fill(text, WIDTH, subsequent_indent="  ") for text in self._remarks())
        return "\n".join([*lines, "", *remarks])

    def _repr_html_(self) -> str:
        def line(cells: list[str], tag: str) -> str:
            sides = ["left"] + ["right"] * len(COLUMNS)
            parts = (
                f'<{tag} style="text-align: {side}">{escape(cell)}</{tag}>'
                for cell, side in zip(cells, sides, strict=True)
            )
            return f"<tr>{''.join(parts)}</tr>"

        head, *body = self._cells()
        table = line(head, "th") + "".join(line(cells, "td") for cells in body)
        return f"<table>{table}</table><p>{'<br>'.join(map(escape, self._remarks()))}</p>"
