"""Differences of a cost along the axes of its valley, where those along the unknowns are too coarse.

Along each unknown the steep walls of a valley keep the step short, and the floor's low curvature is
lost in the noise. Along the Hessian's eigenvectors each step can be as long as suits it.
"""

from dataclasses import replace

import numpy as np

from jaxopt_course.differences.differencer import Differencer, Site
from jaxopt_course.differences.steps import BALANCE, FIRST_SHARE

# The axes turn if some second difference is less than this many times the noise.
RESOLVED = 1e4
# An unknown takes part only if it is this many steps from its bounds.
ROOM = 16


class InBasis:
    """A `Differencer` that turns its axes when a Hessian shows the need."""

    def __init__(self) -> None:
        self.differencer = Differencer()
        self._axes: np.ndarray | None = None  # As columns. None stands for the unknowns' own.

    def jacobian(self, site: Site, is_rough: bool) -> np.ndarray:
        turned = self._turned(site)
        if self._axes is None:
            return self.differencer.jacobian(site, is_rough)
        return self.differencer.jacobian(turned, False) @ np.linalg.inv(self._axes)

    def hessians(self, site: Site, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        every = np.arange(site.x.size)
        if site.guides.sum() != 1 or not rows.size == columns.size == every.size > 1:
            self._turn(None)
            return self.differencer.hessians(site, rows, columns)
        tensor = self.differencer.hessians(turned := self._turned(site), every, every)
        lengths, differences, vectors = self._spectrum(turned, tensor)
        if np.any(np.abs(differences) < RESOLVED):
            axes = np.eye(every.size) if self._axes is None else self._axes
            self._turn(axes * np.where(lengths > 0, lengths / FIRST_SHARE, 1) @ vectors)
            tensor = self.differencer.hessians(turned := self._turned(site), every, every)
            lengths, differences, vectors = self._spectrum(turned, tensor)
            # What is still no more than noise becomes zero, so that a verdict sees it as singular.
            lost = vectors / np.where(lengths > 0, lengths, np.inf)[:, None]
            noise = np.where(np.abs(differences) < BALANCE, differences, 0) * self._noise(site)
            tensor[site.guides] -= lost * noise @ lost.T
        inverse = np.eye(every.size) if self._axes is None else np.linalg.inv(self._axes)
        return inverse.T @ tensor @ inverse

    def _noise(self, site: Site) -> float:
        steps = self.differencer.steps.values()
        return max([self.differencer.noise.at(site.height), *(step.noise for step in steps)])

    def _spectrum(self, site: Site, tensor: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The steps, and the eigenvalues and vectors of the second differences over the noise.

        An unknown that takes no part has a step of zero, and stays an axis.
        """
        size, hessian = site.x.size, tensor[site.guides][0]
        lengths, differences, vectors = np.zeros(size), np.full(size, np.inf), np.eye(size)
        for i, step in self.differencer.steps.items():
            room = min(site.x[i] - site.lower[i], site.upper[i] - site.x[i])
            lengths[i] = step.length * (step.is_smooth and room >= ROOM * step.length)
        part = np.ix_(inside := lengths > 0, inside)
        scaled = (hessian * np.outer(lengths, lengths))[part] / self._noise(site)
        if np.isfinite(scaled).all():
            differences[inside], vectors[part] = np.linalg.eigh(scaled)
        return lengths, differences, vectors

    def _turn(self, axes: np.ndarray | None) -> None:
        if axes is not None or self._axes is not None:
            self._axes, self.differencer = axes, Differencer(self.differencer.noise)

    def _turned(self, site: Site) -> Site:
        """The function of a move along the axes. They turn back if a bound has come too near."""
        if (axes := self._axes) is None:
            return site
        below, above = (site.x - site.lower)[:, None], (site.upper - site.x)[:, None]
        # A second derivative moves along two axes at once, so each gets half of the room.
        back, ahead = (
            np.min(np.where(axes > 0, near, far) / np.abs(axes), 0, where=axes != 0, initial=np.inf) / 2
            for near, far in [(below, above), (above, below)]
        )
        is_mixed = np.count_nonzero(axes, axis=0) > 1
        if np.any(is_mixed & (np.minimum(back, ahead) < FIRST_SHARE)):
            self._turn(None)
            return site

        def function(move: np.ndarray) -> np.ndarray:
            return site.function(np.where(site.lower < site.upper, np.clip(site.x + axes @ move, site.lower, site.upper), site.x))

        return replace(site, function=function, x=np.zeros_like(site.x), lower=-back, upper=ahead)
