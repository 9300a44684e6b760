"""A function's values along one unknown, and what their divided differences say."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

# From a move of the unknown to the function's values there.
Section = Callable[[float], np.ndarray]


class Stencil:
    """Up to three moves from x, each evaluated when it is first needed.

    They are (h, −h, 2h) or, with no room on one side, (h, 2h, 3h). h may be negative.
    """

    def __init__(self, section: Section, centre: np.ndarray, moves: tuple[float, ...]) -> None:
        self._section, self._centre, self.moves = section, centre, moves
        self._chords: dict[int, np.ndarray] = {}

    @classmethod
    def within(
        cls, section: Section, centre: np.ndarray, x: float, step: float, room: tuple[float, float]
    ) -> "Stencil":
        """`room` is the distance to each bound. The longer side is away from zero if it can be."""
        below, above = room
        sign = 1 if (above >= 3 * step and x >= 0) or below < min(3 * step, above) else -1
        ahead, behind = (above, below) if sign > 0 else (below, above)
        step = min(step, ahead / 4)
        multiples = (1, -1, 2) if behind >= step else (1, 2, 3)
        # Each move is rounded as x is, so that it is exactly the one that the function sees.
        return cls(section, centre, tuple((x + sign * k * step) - x for k in multiples))

    @property
    def step(self) -> float:
        return abs(self.moves[0])

    def chord(self, k: int) -> np.ndarray:
        """The slope from x to the end of the k-th move. The first is the forward difference."""
        if k not in self._chords:
            self._chords[k] = (self._section(self.moves[k]) - self._centre) / self.moves[k]
        return self._chords[k]

    @property
    def changes(self) -> np.ndarray:
        """From each of its four points to the next."""
        order = np.argsort([0, *self.moves])
        rises = [0 * self._centre, *(move * self.chord(k) for k, move in enumerate(self.moves))]
        return np.diff(np.stack(rises)[order], axis=0)

    def _bend(self, k: int) -> np.ndarray:
        return (self.chord(k) - self.chord(0)) / (self.moves[k] - self.moves[0])

    @cached_property
    def slope(self) -> np.ndarray:
        """That of the parabola through x and the first two moves."""
        return self.chord(0) - self.moves[0] * self._bend(1)

    @cached_property
    def curvature(self) -> np.ndarray:
        return 2 * self._bend(1)

    @cached_property
    def third(self) -> np.ndarray:
        """The third divided difference, f‴/6."""
        return (self._bend(2) - self._bend(1)) / (self.moves[2] - self.moves[1])

    @property
    def misfit(self) -> np.ndarray:
        """The third difference, which is the parabola's error: h³ times f‴, or else noise."""
        return 6 * (self.third * self.step) * self.step**2
