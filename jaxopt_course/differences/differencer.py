"""First and second derivatives from few evaluations, by remembering which steps suit a function.

A method gets forward differences, at one evaluation for each unknown. At first their step is the
textbook's, and two more evaluations measure their error. An unknown for which that is too large has
a step searched for, and gets central differences when the method's moves become short. So does
every unknown for a verdict. The search is repeated whenever the curvature has changed.
"""

from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from jaxopt_course.differences.site import Site
from jaxopt_course.differences.stencil import Stencil
from jaxopt_course.differences.steps import BALANCE, EPS, FIRST_SHARE, Noise, Step, StepSearch

# The textbook's step for a forward difference, as a share of x.
USUAL_SHARE = EPS ** (1 / 2)
# Such a difference must be so many times its error after a long move, and after a short one.
CLEAR_AFAR, CLEAR_NEARBY = 1e2, 1e6
# It must also predict a move of this many steps, over which a term that is rounded does change.
LONG_MOVE = 1e3
# A step that was searched for is checked when its unknown has grown or shrunk by the first factor,
# or its slope has grown by the second.
DRIFT, SURGE = 10, 1e2
# A point whose values are this many times the last one's is about to be rejected.
WILD = 1e2
# A step stays in use while the curvature is within this factor of what it was.
STEADY = 2
# A verdict has the step searched for again if the unknown has since moved by this many steps.
# It does so too if the noise is now less by that factor, as it is after a far trial.
NEARBY, QUIETER = 1e3, 1e3


class Differencer:
    """What one solve has learnt about its function."""

    def __init__(self, noise: Noise | None = None) -> None:
        self.steps: dict[int, Step] = {}
        self._searched_at: dict[int, float] = {}
        self.noise = noise or Noise(0)
        self._usual_error = np.inf
        self._unseen = 0.0  # The change over a usual step that only a long move has shown.
        self._extent = np.zeros(0)  # The largest magnitude that each unknown has had.
        self._first_height = 0.0
        self._has_moved = False
        self._last: tuple[np.ndarray, float] | None = None  # A method's x, and its height.

    def error(self, height: float) -> float:
        """In values of this norm. Noise has not fallen with them if the steps still show it."""
        shown = max((step.misfit / 4 for step in self.steps.values() if step.is_smooth), default=0)
        return max(self.noise.at(height), min(self.noise.measured, shown))

    @property
    def is_smooth(self) -> bool:
        return all(step.is_smooth for step in self.steps.values())

    @property
    def hidden_decrease(self) -> float:
        """How far a cost may be above its minimum, for all that the differences can show.

        A flat minimum of zero could be approached for ever. So a decrease also counts as hidden if
        it vanishes beside the first cost, and takes a move of less than half the digits of x.
        """
        moves = USUAL_SHARE * self._extent
        nearby = sum(step.curvature * moves[i] * moves[i] for i, step in self.steps.items())
        truncated = sum(step.hidden_decrease for step in self.steps.values())
        return truncated + min(nearby, EPS**2 * self._first_height)

    def jacobian(self, site: Site, is_rough: bool) -> np.ndarray:
        """It has a row for each value. An unknown with no room to move has a column of zeros."""
        matrix = np.zeros((site.values.size, site.x.size))
        if site.height == np.inf:
            return matrix + np.nan
        forward = self._forward(site) if is_rough else {}
        for i in site.free:
            if i in forward:
                matrix[:, i] = forward[i].chord(0)
                continue
            stencil = self._central(site, i, is_rough)
            matrix[:, i] = stencil.slope
            matrix[site.guides, i] += self.steps[i].third * stencil.moves[0] * stencil.moves[1]
        return matrix

    def hessians(self, site: Site, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Each value's second derivatives in these unknowns. They are zero across a kink."""
        tensor = np.zeros((site.values.size, rows.size, columns.size))
        if site.height == np.inf:
            return tensor + np.nan
        stencils = {i: self._central(site, i, False) for i in site.free}
        stencils = {i: stencil for i, stencil in stencils.items() if self.steps[i].is_smooth}
        known: dict[frozenset[int], np.ndarray] = {}
        for (a, i), (b, j) in product(enumerate(rows.tolist()), enumerate(columns.tolist())):
            if i in stencils and j in stencils:
                if (pair := frozenset((i, j))) not in known:
                    known[pair] = _second(site, i, j, stencils[i], stencils[j])
                tensor[:, a, b] = known[pair]
        return tensor

    def _forward(self, site: Site) -> dict[int, Stencil]:
        """Those that can be trusted.

        Short moves show that a method has arrived, or that coarse derivatives have misled it.
        """
        x, steps = site.x, self.steps
        lengths = FIRST_SHARE * np.abs(x)
        lengths[list(steps)] = [step.length for step in steps.values()]
        moves = np.abs(x - self._last[0]) if self._last else np.zeros_like(x)
        self._has_moved |= bool(moves.any())
        is_far = not self._has_moved or bool(np.any(moves > lengths))
        is_wild = is_far and self._last is not None and site.height > WILD * self._last[1]
        self._last = x, site.height

        def stencil(i: int) -> Stencil:
            length = steps[i].forward if i in steps else USUAL_SHARE * (abs(x[i]) or 1)
            return site.stencil(i, length, points=1)

        if is_wild:
            return {i: stencil(i) for i in site.free}
        self._note(site)
        own = {i: stencil(i) for i, step in steps.items() if is_far and _may_suit(step, x[i])}
        own = {i: s for i, s in own.items() if not _has_surged(steps[i], site.norm(s.chord(0)))}
        return own | self._clear(site, {i: stencil(i) for i in site.free if i not in steps}, is_far)

    def _note(self, site: Site) -> None:
        if not self._extent.size:
            self._extent, self._first_height = np.abs(site.x), site.height
            self.noise.first_height = self.noise.first_height or site.height
        self._extent = np.maximum(self._extent, np.abs(site.x))

    def _clear(self, site: Site, usual: dict[int, Stencil], is_far: bool) -> dict[int, Stencil]:
        """Their error shows in how well they predict a move of all their unknowns together."""
        changes = {i: s.step * site.norm(s.chord(0)) for i, s in usual.items()}

        def error_over(multiple: float) -> float:
            moves = {i: (site.x[i] + multiple * s.moves[0]) - site.x[i] for i, s in usual.items()}
            moves = {i: np.clip(m, -site.room(i)[0], site.room(i)[1]) for i, m in moves.items()}
            predicted = site.values + sum(moves[i] * s.chord(0) for i, s in usual.items())
            return site.norm(site.moved(*moves.items()) - predicted)

        def clear() -> dict[int, Stencil]:
            error = max(self._usual_error, EPS * site.height)
            least = max(error * (CLEAR_AFAR if is_far else CLEAR_NEARBY), CLEAR_AFAR * self._unseen)
            return {i: s for i, s in usual.items() if least < changes[i] < np.inf}

        if usual and not (is_far and len(clear()) == len(usual)):
            self._usual_error, self._unseen = error_over(2) / len(usual), 0
            if clear():
                self._unseen = error_over(LONG_MOVE) / LONG_MOVE / len(usual)
        return clear()

    def _central(self, site: Site, i: int, is_rough: bool) -> Stencil:
        x, step = site.x[i], self.steps.get(i)
        self._note(site)
        is_near = step and abs(x - self._searched_at[i]) <= NEARBY * step.length
        if step and step.is_smooth and (is_rough or is_near):
            stencil = site.stencil(i, step.length)
            low, high = sorted([site.norm(stencil.curvature), step.curvature])
            noise = max(step.noise, self.noise.at(site.height))
            is_steady = high <= STEADY * low + BALANCE * noise / stencil.step**2
            slope = site.norm(stencil.slope)
            here = self.noise.at(site.height + stencil.step * site.norm(stencil.chord(0)))
            is_stale = not is_rough and step.noise > QUIETER * here
            if is_steady and not is_stale and noise <= BALANCE * max(step.noise, step.misfit):
                self.steps[i] = replace(step, place=x, slope=slope)
                return stencil
        first = FIRST_SHARE * (self._extent[i] or 1)
        if step and step.is_smooth and step.slope + step.curvature:
            first = max(step.length, FIRST_SHARE * abs(x))
        search = StepSearch(partial(site.stencil, i), site.norm, x, site.height, self.noise)
        step, stencil = search.run(first)
        if step.is_smooth and site.guides.sum() == 1:
            step = replace(step, third=stencil.third[site.guides].item())
        self.steps[i], self._searched_at[i] = step, x
        return stencil


def _may_suit(step: Step, x: float) -> bool:
    small, large = sorted(max(abs(place), step.length) for place in (x, step.place))
    return step.is_smooth and large <= DRIFT * small


def _has_surged(step: Step, slope: float) -> bool:
    """A step that was found where the unknown had little effect is far too long."""
    return slope > SURGE * (step.slope + step.curvature * step.length / FIRST_SHARE)


def _second(site: Site, i: int, j: int, first: Stencil, second: Stencil) -> np.ndarray:
    """The errors of two opposite corners cancel."""
    if i == j:
        return first.curvature

    def corner(k: int) -> np.ndarray:
        a, b = first.moves[k], second.moves[k]
        change = site.moved((i, a), (j, b)) - site.values
        return (change - a * first.chord(k) - b * second.chord(k)) / (a * b)

    return (corner(0) + corner(1)) / 2
