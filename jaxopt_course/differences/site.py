"""A function on the host, at the point where its derivatives are wanted."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from jaxopt_course.differences.stencil import Stencil
from jaxopt_course.differences.steps import LEAST_SHARE


@dataclass(frozen=True)
class Site:
    """A function of a real vector, at a point within bounds."""

    function: Callable[[np.ndarray], np.ndarray]
    x: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    guides: np.ndarray  # Which of its values are to decide the steps.

    @cached_property
    def values(self) -> np.ndarray:
        return self.function(self.x)

    @cached_property
    def height(self) -> float:
        return self.norm(self.values)

    @property
    def free(self) -> list[int]:
        return np.flatnonzero(self.lower < self.upper).tolist()

    def norm(self, values: np.ndarray) -> float:
        """It is infinite if any of the guides is not finite."""
        largest = np.abs(guides := values[self.guides]).max(initial=0)
        if not 0 < largest < np.inf:
            return np.inf if largest else 0
        return largest * np.linalg.norm(guides / largest) if guides.size > 1 else largest

    def room(self, i: int) -> tuple[float, float]:
        """The distances from an unknown to its bounds."""
        return self.x[i] - self.lower[i], self.upper[i] - self.x[i]

    def moved(self, *moves: tuple[int, float]) -> np.ndarray:
        x = self.x.copy()
        for i, move in moves:
            x[i] = min(max(x[i] + move, self.lower[i]), self.upper[i])
        return self.function(x)

    def stencil(self, i: int, step: float, points: int = 2) -> Stencil:
        """If one of its first `points` is outside the domain, it takes the other side."""
        x, room = self.x[i], self.room(i)
        make = partial(Stencil.within, lambda move: self.moved((i, move)), self.values, x)
        stencil = make(max(step, LEAST_SHARE * abs(x)), room)
        for k in range(points):
            if self.norm(stencil.chord(k)) == np.inf:
                other = (room[0], 0) if stencil.moves[k] > 0 else (0, room[1])
                return make(stencil.step, other) if any(other) else stencil
        return stencil
