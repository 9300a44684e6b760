"""Choosing the step of a difference from the function's own values.

A long step leaves a truncation error, and a short one magnifies the noise. The two balance where
the third difference is a small multiple of the noise (Shi, Xie, Xuan and Nocedal). That rule needs
no guess at the unknown's scale. The noise is learnt on the way: it is a third difference that does
not fall when the step is shortened.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxopt_course.differences.stencil import Stencil

EPS = float(np.finfo(float).eps)
# The first step is this share of x. It suits a function that is rounded in its last digit only.
FIRST_SHARE = EPS ** (1 / 3)
# No step is shorter than this share of x, or longer than this share of x or of one.
LEAST_SHARE, LARGEST_SHARE = 64 * EPS, 1 / 8
# The third difference may be this many times the noise. Noise alone makes it 4.5 times as large.
BALANCE = 32
# A longer step is pointless once the first or the second difference is so many times the noise.
CLEAR_SLOPE, CLEAR_CURVATURE = 1e9, 1e6
# A step is shortened at least by the first factor. Even at a kink the third difference then falls
# by as much, so one that falls by less than the second is noise.
SHRINKAGE, LEAST_FALL = 16, 6
MOST_GROWTH, MOST_TRIALS = 1e3, 12
# Anything beyond this share of the function's size is a feature of it, such as a cliff.
LOUDEST = 1e-2

Norm = Callable[[np.ndarray], float]


@dataclass
class Noise:
    """The error in the function's values, as a norm. It is taken to fall as they do."""

    first_height: float  # The norm of the first values.
    measured: float = 0
    at_height: float = 1

    def at(self, height: float) -> float:
        return max(EPS * height, self.measured * min(height / self.at_height, 1))

    def learn(self, noise: float, height: float) -> None:
        self.measured, self.at_height = noise, max(height, noise)


@dataclass(frozen=True)
class Step:
    """A step that was found to suit one unknown, with the norms that were measured then."""

    length: float
    place: float  # The unknown's value.
    curvature: float
    noise: float
    is_smooth: bool

    @property
    def forward(self) -> float:
        """The best length for a forward difference, whose truncation error is h·f″/2."""
        if not self.curvature * self.length**2 > 4 * self.noise:
            return self.length
        return max(2 * (self.noise / self.curvature) ** 0.5, LEAST_SHARE * abs(self.place))


def find_step(
    stencil_for: Callable[[float], Stencil],
    norm: Norm,
    x: float,
    first: float | None,
    height: float,
    noise: Noise,
) -> tuple[Step, Stencil]:
    """Search from the `first` length. `height` is the norm of the values at x."""
    least, largest = max(LEAST_SHARE * abs(x), 1e-100), LARGEST_SHARE * max(abs(x), 1)
    length = min(max(first or FIRST_SHARE * (abs(x) or 1), SHRINKAGE * least), largest)
    tried: list[Stencil] = []

    def noise_of(stencil: Stencil) -> float:
        """Beside a value of zero, the rounding of its neighbours counts."""
        return max(noise.at(height + _change(stencil, norm)), noise.at(height))

    def fits(stencil: Stencil) -> bool:
        return norm(stencil.misfit) <= BALANCE * noise_of(stencil)

    for _ in range(MOST_TRIALS):
        tried.append(stencil := stencil_for(length))
        if len(tried) > 1 and (found := _noise_in(tried[-2], stencil, norm, x, height, noise)):
            noise.learn(max(found, noise.at(height)), height)
        best = max(filter(fits, tried), key=lambda s: s.step, default=None)
        too_long = min((s.step for s in tried if not fits(s)), default=np.inf)
        if best is None:
            excess = norm(stencil.misfit) / (BALANCE * noise_of(stencil) or np.inf)
            length = too_long / max(SHRINKAGE, 2 * excess ** (1 / 3) if excess < np.inf else 0)
            if too_long <= 2 * least:
                break
            length = max(length, least)
            continue
        length = min(best.step * _growth(best, norm, noise_of(best)), largest)
        length = min(length, (best.step * too_long) ** 0.5)
        if length < 3 * best.step or stencil_for(length).step < 2 * best.step:  # Or has no room.
            break
    chosen = best or stencil
    return Step(chosen.step, x, norm(chosen.curvature), noise_of(chosen), best is not None), chosen


def _change(stencil: Stencil, norm: Norm) -> float:
    """Over one step, on the quieter side. A jump shows on only one."""
    return stencil.step * min(norm(stencil.chord(0)), norm(stencil.chord(1)))


def _growth(stencil: Stencil, norm: Norm, noise: float) -> float:
    """The factor by which to lengthen a step, so that a difference stands clear of the noise."""
    slope, curvature = norm(stencil.slope) * stencil.step, norm(stencil.curvature) * stencil.step**2
    wanted = [MOST_GROWTH]
    if slope:
        wanted.append(CLEAR_SLOPE * noise / slope)
    if curvature:
        wanted.append((CLEAR_CURVATURE * noise / curvature) ** 0.5)
    return min(wanted)


def _noise_in(
    longer: Stencil, shorter: Stencil, norm: Norm, x: float, height: float, noise: Noise
) -> float:
    """The noise that two stencils reveal, or zero."""
    if longer.step < 0.9 * SHRINKAGE * shorter.step:
        return 0
    before, after = norm(longer.misfit), norm(shorter.misfit)
    is_flat = not (norm(shorter.chord(0)) or norm(shorter.chord(1)))  # The values are quantised.
    terms = _change(longer, norm) * max(abs(x) / longer.step, 1)
    is_credible = max(before, after) <= LOUDEST * max(height, noise.first_height, terms)
    return max(before, after) / 4 if is_credible and (before < LEAST_FALL * after or is_flat) else 0
