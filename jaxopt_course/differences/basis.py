"""Differences of a cost along the axes of its valley, where those in the unknowns are too coarse.

Along each unknown the steep walls of a valley keep the step short, and the floor's low curvature is
lost in the noise. Along the Hessian's eigenvectors each step can be as long as suits it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxopt_course.differences.differencer import Differencer
from jaxopt_course.differences.site import Site
from jaxopt_course.differences.steps import FIRST_SHARE

# The axes turn if some second difference is less than the first multiple of the noise. One that is
# then less than the second is taken as zero.
RESOLVED, LOST = 1e4, 8
# An unknown takes part only if it is this many steps from its bounds.
ROOM = 16


class _Spectrum(NamedTuple):
    """Of a cost's second differences over their noise. An unknown that takes no part is an axis."""

    values: np.ndarray
    axes: np.ndarray  # The eigenvectors as columns, each about one step long.
    # The directions whose curvature is no more than noise, and the rows of their inverse.
    lost: np.ndarray
    lost_rows: np.ndarray

    @property
    def is_coarse(self) -> bool:
        return bool(np.any(np.abs(self.values) < RESOLVED))

    def without_noise(self, slopes: np.ndarray) -> np.ndarray:
        """A gradient with no part along a lost direction, unless that is more than noise."""
        along = slopes @ self.lost
        return slopes - np.where(np.abs(along) < LOST, along, 0) @ self.lost_rows


class InBasis:
    """A `Differencer` that turns its axes when a Hessian shows the need."""

    def __init__(self) -> None:
        self.differencer = Differencer()
        self._axes: np.ndarray | None = None  # As columns. None stands for the unknowns' own.
        self._inverse = np.eye(0)
        self._last: tuple[bytes, np.ndarray, _Spectrum] | None = None  # Measured along these axes.

    def jacobian(self, site: Site, is_rough: bool) -> np.ndarray:
        turned = self._turned(site)
        if self._axes is not None:
            matrix = self.differencer.jacobian(turned, False)
            if self.differencer.is_smooth:
                if self._last:
                    matrix[site.guides] = self._last[2].without_noise(matrix[site.guides])
                return matrix @ self._inverse
            self._turn(None)  # Axes that were measured beside a kink or a wall say nothing.
        return self.differencer.jacobian(site, is_rough)

    def hessians(self, site: Site, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        if site.guides.sum() != 1 or not rows.size == columns.size == site.x.size > 1:
            self._turn(None)
            return self.differencer.hessians(site, rows, columns)
        if self._last and self._last[0] == site.x.tobytes():
            tensor = self._last[1]
        else:
            tensor, spectrum = self._measure(site)
            self._last = None
            if spectrum.is_coarse and self._axes is not None:
                self._turn(None)  # One turn upon another could shrink an axis to nothing.
                tensor, spectrum = self._measure(site)
            if spectrum.is_coarse:
                self._turn(spectrum.axes / FIRST_SHARE)
                tensor, spectrum = self._measure(site)
                # With the noise gone, a verdict sees a flat direction as it would with JAX's rules.
                lost, rows = spectrum.lost, spectrum.lost_rows
                tensor[site.guides] -= rows.T @ (lost.T @ tensor[site.guides] @ lost) @ rows
                self._last = site.x.tobytes(), tensor, spectrum
        return tensor if self._axes is None else self._inverse.T @ tensor @ self._inverse

    def _measure(self, site: Site) -> tuple[np.ndarray, _Spectrum]:
        site, every = self._turned(site), np.arange(site.x.size)
        tensor, lengths = self.differencer.hessians(site, every, every), np.zeros(every.size)
        noises = np.full(every.size, self.differencer.noise.at(site.height))
        for i, step in self.differencer.steps.items():
            lengths[i] = step.length * (step.is_smooth and min(site.room(i)) >= ROOM * step.length)
            noises[i] = max(noises[i], step.noise)
        return tensor, _spectrum(tensor[site.guides][0], lengths, noises)

    def _turn(self, axes: np.ndarray | None) -> None:
        if axes is not None or self._axes is not None:
            self._axes, self._last = axes, None
            self._inverse = np.eye(0) if axes is None else np.linalg.inv(axes)
            self.differencer = Differencer(self.differencer.noise)

    def _turned(self, site: Site) -> Site:
        """The function of a move along the axes. They turn back if a bound has come too near."""
        if (axes := self._axes) is None:
            return site
        below, above = site.x - site.lower, site.upper - site.x
        back, ahead = _reach(axes, below, above), _reach(axes, above, below)
        is_mixed = np.count_nonzero(axes, axis=0) > 1
        if np.any(is_mixed & (np.minimum(back, ahead) < FIRST_SHARE)):
            self._turn(None)
            return site
        lower, upper = np.minimum(site.lower, site.x), np.maximum(site.upper, site.x)

        def function(move: np.ndarray) -> np.ndarray:
            return site.function(np.clip(site.x + axes @ move, lower, upper))

        return replace(site, function=function, x=np.zeros_like(site.x), lower=-back, upper=ahead)


def _spectrum(hessian: np.ndarray, lengths: np.ndarray, noises: np.ndarray) -> _Spectrum:
    """A length of zero leaves that unknown out."""
    size, inside = len(lengths), (lengths > 0) & (noises > 0)
    values, axes = np.full(size, np.inf), FIRST_SHARE * np.eye(size)
    directions, rows = np.zeros((2, size, size))
    part, units = np.ix_(inside, inside), lengths[inside] / np.sqrt(noises[inside])
    if inside.any() and np.isfinite(scaled := hessian[part] * np.outer(units, units)).all():
        values[inside], vectors = np.linalg.eigh(scaled)
        moves = vectors * units[:, None]
        in_steps = np.linalg.norm(moves / lengths[inside, None], axis=0)
        axes[part] = moves / in_steps
        # A lost direction is scaled so that a slope along it is in units of the noise.
        directions[part], rows[part] = moves * in_steps, (vectors / units[:, None] / in_steps).T
    is_lost = np.abs(values) < LOST
    return _Spectrum(values, axes, directions[:, is_lost], rows[is_lost])


def _reach(axes: np.ndarray, along: np.ndarray, against: np.ndarray) -> np.ndarray:
    """Half the room along each axis, since a second derivative moves along two at once."""
    multiples = np.where(axes > 0, along[:, None], against[:, None]) / np.abs(axes)
    return np.min(multiples, axis=0, where=axes != 0, initial=np.inf) / 2
