"""First and second derivatives from few evaluations, by remembering which steps suit a function.

A method gets forward differences, at one evaluation for each unknown. At first their step is the
textbook's, and one more evaluation measures their error. An unknown for which that is too large has
a step searched for, and gets central differences when the method's moves become short. So does
every unknown for a verdict. The search is repeated whenever the curvature has changed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from jaxopt_course.differences.stencil import Stencil
from jaxopt_course.differences.steps import BALANCE, EPS, FIRST_SHARE, LEAST_SHARE, Noise, Step, find_step

# The textbook's step for a forward difference, as a share of x.
USUAL_SHARE = EPS ** (1 / 2)
# Such a difference must be so many times its error after a long move, and after a short one.
CLEAR_AFAR, CLEAR_NEARBY = 1e2, 1e6
# A step that was searched for is checked when its unknown has grown or shrunk by this factor.
DRIFT = 10
# A step stays in use while the curvature is within this factor of what it was.
STEADY = 2
# A verdict has the step searched for again if the unknown has since moved by this many steps.
NEARBY = 1e3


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
        largest = float(np.abs(guides := values[self.guides]).max(initial=0))
        if not 0 < largest < np.inf:
            return np.inf if largest else 0
        return largest * float(np.linalg.norm(guides / largest))

    def moved(self, *moves: tuple[int, float]) -> np.ndarray:
        x = self.x.copy()
        for i, move in moves:
            x[i] = min(max(x[i] + move, self.lower[i]), self.upper[i])
        return self.function(x)

    def stencil(self, i: int, step: float, points: int = 2) -> Stencil:
        """If one of its first `points` is outside the domain, it takes the other side."""
        x, room = self.x[i], (self.x[i] - self.lower[i], self.upper[i] - self.x[i])
        make = partial(Stencil.within, lambda move: self.moved((i, move)), self.values, x)
        stencil = make(max(step, LEAST_SHARE * abs(x)), room)
        for k in range(points):
            if self.norm(stencil.chord(k)) == np.inf:
                other = (room[0], 0) if stencil.moves[k] > 0 else (0, room[1])
                return make(stencil.step, other) if any(other) else stencil
        return stencil


class Differencer:
    """What one solve has learnt about its function."""

    def __init__(self) -> None:
        self._steps: dict[int, Step] = {}
        self._searched_at: dict[int, float] = {}
        self._noise: Noise | None = None
        self._last_x: np.ndarray | None = None
        self._usual_error = np.inf

    def noise(self, height: float) -> float:
        """That of values with this norm."""
        return self._noise.at(height) if self._noise else 0

    def jacobian(self, site: Site, is_rough: bool) -> np.ndarray:
        """It has a row for each value. An unknown with no room to move has a column of zeros."""
        matrix = np.zeros((site.values.size, site.x.size))
        if site.height == np.inf:
            return matrix + np.nan
        forward = self._forward(site) if is_rough else {}
        for i in site.free:
            matrix[:, i] = forward[i].chord(0) if i in forward else self._central(site, i, is_rough).slope
        return matrix

    def hessians(self, site: Site, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Each value's second derivatives in these unknowns. They are zero across a kink."""
        tensor = np.zeros((site.values.size, rows.size, columns.size))
        if site.height == np.inf:
            return tensor + np.nan
        stencils = {i: self._central(site, i, False) for i in site.free}
        stencils = {i: stencil for i, stencil in stencils.items() if self._steps[i].is_smooth}
        known: dict[frozenset[int], np.ndarray] = {}
        for a, i in enumerate(rows.tolist()):
            for b, j in enumerate(columns.tolist()):
                if i in stencils and j in stencils:
                    if (pair := frozenset((i, j))) not in known:
                        known[pair] = _second(site, i, j, stencils[i], stencils[j])
                    tensor[:, a, b] = known[pair]
        return tensor

    def _forward(self, site: Site) -> dict[int, Stencil]:
        """Those that can be trusted.

        Short moves show that a method has arrived, or that coarse derivatives have misled it.
        """
        last, self._last_x = self._last_x, site.x
        lengths = FIRST_SHARE * np.abs(site.x)
        lengths[list(self._steps)] = [step.length for step in self._steps.values()]
        is_far = last is None or bool(np.any(np.abs(site.x - last) > lengths))
        return self._usual(site, is_far) | {
            i: site.stencil(i, step.forward, points=1)
            for i, step in self._steps.items()
            if is_far and step.is_smooth and not _has_drifted(step, site.x[i])
        }

    def _usual(self, site: Site, is_far: bool) -> dict[int, Stencil]:
        """Their error shows in how they predict a move of all their unknowns together."""
        axes = (i for i in site.free if i not in self._steps)
        found = {i: site.stencil(i, USUAL_SHARE * (abs(site.x[i]) or 1), points=1) for i in axes}

        def clear() -> dict[int, Stencil]:
            error = max(self._usual_error, EPS * site.height)
            least = error * (CLEAR_AFAR if is_far else CLEAR_NEARBY)
            return {i: s for i, s in found.items() if least < s.step * site.norm(s.chord(0)) < np.inf}

        if found and not (is_far and len(clear()) == len(found)):
            moves = {i: (site.x[i] + 2 * s.moves[0]) - site.x[i] for i, s in found.items()}
            predicted = site.values + sum(moves[i] * s.chord(0) for i, s in found.items())
            self._usual_error = site.norm(site.moved(*moves.items()) - predicted) / len(found)
        return clear()

    def _central(self, site: Site, i: int, is_rough: bool) -> Stencil:
        x, step = site.x[i], self._steps.get(i)
        self._noise = self._noise or Noise(site.height)
        if step and (is_rough or abs(x - self._searched_at[i]) <= NEARBY * step.length):
            stencil = site.stencil(i, step.length)
            low, high = sorted([site.norm(stencil.curvature), step.curvature])
            noise = max(step.noise, self.noise(site.height))
            is_steady = high <= STEADY * low + BALANCE * noise / stencil.step**2
            if is_steady and step.is_smooth and noise <= BALANCE * step.noise:
                self._steps[i] = replace(step, place=x)
                return stencil
        first = step.length if step and step.is_smooth else None
        self._steps[i], stencil = find_step(
            partial(site.stencil, i), site.norm, x, first, site.height, self._noise
        )
        self._searched_at[i] = x
        return stencil


def _has_drifted(step: Step, x: float) -> bool:
    small, large = sorted(max(abs(place), step.length) for place in (x, step.place))
    return large > DRIFT * small


def _second(site: Site, i: int, j: int, first: Stencil, second: Stencil) -> np.ndarray:
    """The errors of two opposite corners cancel."""
    if i == j:
        return first.curvature

    def corner(k: int) -> np.ndarray:
        a, b = first.moves[k], second.moves[k]
        change = site.moved((i, a), (j, b)) - site.values
        return (change - a * first.chord(k) - b * second.chord(k)) / (a * b)

    return (corner(0) + corner(1)) / 2
