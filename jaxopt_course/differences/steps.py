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
FIRST_SHARE = 3 * EPS ** (1 / 3)
# No step is shorter than this share of x, or longer than this share of x or of one.
LEAST_SHARE, LARGEST_SHARE = 64 * EPS, 1 / 8
# At zero the last step is this. Its cube underflows, so that x³ shows neither slope nor curvature.
LEAST_LENGTH = 1e-120
# The third difference may be this many times the noise. Noise alone makes it 4.5 times as large.
BALANCE = 32
# Or it may be this share of the second difference, which leaves a central one nine digits.
NEGLIGIBLE_MISFIT = 1e-4
# A longer step is pointless once the first or the second difference is so many times the noise.
CLEAR_SLOPE, CLEAR_CURVATURE = 1e9, 1e6
# A step is shortened at least by the first factor. Even at a kink the third difference then falls
# by as much, so one that falls by less than the second is noise.
SHRINKAGE, LEAST_FALL = 16, 6
LEAST_GROWTH, MOST_GROWTH, MOST_TRIALS = 3, 1e3, 12
# Noise must still show, to within the first factor, at a step that is shorter by the second.
SCATTER, FINEST = 100, 1e-5
MARGIN = 3  # By which two slopes must differ beyond their errors.
# Rounding moves a function by no more than this share of its size.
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
        self.measured, self.at_height = max(noise, self.at(height)), max(height, noise)


@dataclass(frozen=True)
class Step:
    """A step that was found to suit one unknown, with the norms that were measured then."""

    length: float
    place: float  # The unknown's value.
    slope: float
    curvature: float
    misfit: float
    noise: float
    is_smooth: bool  # If not, no step was short enough: x is at a kink, a jump or a pole.
    third: float = 0  # A cost's f‴/6, with its sign, to correct the differences nearby.

    @property
    def forward(self) -> float:
        """The best length for a forward difference, whose truncation error is h·f″/2."""
        error = max(self.noise, self.misfit)
        if not self.curvature * self.length**2 > 4 * error:
            return self.length
        return 2 * (error / self.curvature) ** 0.5

    @property
    def hidden_decrease(self) -> float:
        """How far above its minimum a cost can be, where the truncation error cancels its slope."""
        bend = self.curvature * self.length**2
        return (
            self.misfit / 36 * (self.misfit / bend) if self.is_smooth and bend > self.misfit else 0
        )


@dataclass(frozen=True)
class StepSearch:
    """For one unknown, at a point where the norm of the values is `height`."""

    stencil_for: Callable[[float], Stencil]
    norm: Norm
    x: float
    height: float
    noise: Noise

    def run(self, first: float) -> tuple[Step, Stencil]:
        least = max(LEAST_SHARE * abs(self.x), LEAST_LENGTH)
        largest = LARGEST_SHARE * max(abs(self.x), 1)
        length = min(max(first, SHRINKAGE * least), largest)
        tried: list[Stencil] = []
        for left in reversed(range(MOST_TRIALS)):
            tried.append(stencil := self.stencil_for(length))
            if len(tried) > 1 and (found := self._noise_in(tried[-2], stencil)):
                self.noise.learn(found, self.height)
            for longer in tried[:-1]:
                if longer.step > stencil.step and self._misses_a_term(longer, stencil):
                    self.noise.learn(self.norm(longer.misfit) / 4, self.height)
            fitting = [s for s in tried if self._excess(s) <= 1]
            best = max(fitting, key=lambda s: s.step, default=None)
            too_long = min((s.step for s in tried if s not in fitting), default=np.inf)
            if best is None:
                excess = self._excess(stencil)
                length = max(too_long / max(SHRINKAGE, 2 * excess * (excess < np.inf)), least)
                length = least if left == 1 else length
                is_over = too_long <= 2 * least
            else:
                length = min(best.step * self._growth(best), (best.step * too_long) ** 0.5, largest)
                is_over = self.stencil_for(length).step < LEAST_GROWTH * best.step
            if is_over:
                break
        chosen = best or stencil
        slope, curvature, misfit = map(self.norm, (chosen.slope, chosen.curvature, chosen.misfit))
        noise = self._noise_of(chosen)
        is_smooth = bool(best) and not self._is_blocked(chosen, tried)
        return Step(chosen.step, self.x, slope, curvature, misfit, noise, is_smooth), chosen

    def _is_blocked(self, chosen: Stencil, tried: list[Stencil]) -> bool:
        """Whether a kink or a wall has forced a step so short that it shows only noise.

        From there a kink's misfit grows in proportion to the step, and a wall's faster than any
        low power of it.
        """
        noise = SCATTER * BALANCE * self._noise_of(chosen)
        longer = [s for s in tried if s.step > chosen.step and self._excess(s) > 1]
        if not (longer and self._change(chosen) < noise):
            return False
        rises = sorted((s.step / chosen.step, self.norm(s.misfit) / noise) for s in longer)
        is_kink = any(ratio >= SHRINKAGE**2 and rise < ratio for ratio, rise in rises)
        return is_kink or rises[0][1] > min(rises[0][0], SHRINKAGE) ** 4

    def _change(self, stencil: Stencil) -> float:
        """Over one step, on the quieter side. A jump shows on only one."""
        return stencil.step * min(self.norm(stencil.chord(0)), self.norm(stencil.chord(1)))

    def _noise_of(self, stencil: Stencil) -> float:
        """Beside a value of zero, the rounding of its neighbours counts."""
        change = self._change(stencil)
        return self.noise.at(self.height + (change if change < np.inf else 0))

    def _excess(self, stencil: Stencil) -> float:
        """The factor by which a step is too long, if its third difference is truncation."""
        misfit = self.norm(stencil.misfit)
        if not 0 < misfit < np.inf:
            return misfit
        bend = self.norm(stencil.curvature) * stencil.step**2
        by_noise = np.cbrt(np.divide(misfit, BALANCE * self._noise_of(stencil)))
        return float(min(by_noise, np.divide(misfit, NEGLIGIBLE_MISFIT * bend)))

    def _growth(self, stencil: Stencil) -> float:
        """The factor by which to lengthen a step, so that it stands clear of the noise."""
        noise, step = self._noise_of(stencil), stencil.step
        by_slope = np.divide(CLEAR_SLOPE * noise, self.norm(stencil.slope) * step)
        by_curvature = (
            np.divide(CLEAR_CURVATURE * noise, self.norm(stencil.curvature)) ** 0.5 / step
        )
        return float(np.nanmin([MOST_GROWTH, by_slope, by_curvature]))

    def _noise_in(self, longer: Stencil, shorter: Stencil) -> float:
        """The noise that two stencils reveal, or zero.

        A feature that is finer than both looks the same. So a far shorter one must bear it out.
        """
        before, after = self.norm(longer.misfit), self.norm(shorter.misfit)
        is_apart = longer.step > 0.9 * SHRINKAGE * shorter.step and max(before, after) < np.inf
        if not (is_apart and (before < LEAST_FALL * after or self._is_flat(shorter))):
            return 0
        if (largest := max(before, after)) < BALANCE * self.noise.measured:  # It was seen before.
            return largest / 4
        finest = self.stencil_for(FINEST * min(shorter.step, FIRST_SHARE * abs(self.x) or np.inf))
        if self._misses_a_term(longer, finest):
            return largest / 4
        if self._is_flat(finest):  # The values, or the function's own inputs, are rounded.
            return largest / 4 * self._may_be_rounding(largest)
        # Noise shows between most pairs of points, and a jump between one pair only.
        middle = sorted(map(self.norm, finest.changes))[1]
        roughness = min(self.norm(finest.misfit), middle)
        return largest / 4 * (largest < SCATTER * roughness)

    def _misses_a_term(self, longer: Stencil, shorter: Stencil) -> bool:
        """A term that is rounded, as in float32, is constant over a short step, which looks smooth.

        Its slope then stands out over a longer step still, whose misfit is no larger. At a kink or
        a pole, the misfit would grow with the step.
        """
        misfit = self.norm(longer.misfit)
        if not (self._may_be_rounding(misfit) and self._disagreement(longer, shorter) > 1 / MARGIN):
            return False
        longest = self.stencil_for(SHRINKAGE * longer.step)
        is_steady = self.norm(longest.misfit) < misfit * longest.step / longer.step / 2
        return is_steady and self._disagreement(longest, shorter) > MARGIN

    def _disagreement(self, longer: Stencil, shorter: Stencil) -> float:
        """The gap between their slopes, over the most that their own errors could explain."""
        ratio, noise = longer.step / shorter.step, BALANCE * self._noise_of(shorter)
        bend, misfit = self.norm(shorter.curvature) * shorter.step**2, self.norm(shorter.misfit)
        errors = [
            self.norm(longer.misfit),
            self.norm(longer.curvature) * longer.step**2,
            max(misfit, EPS * self.height) * ratio,
            (bend - noise) * ratio**2,
            (misfit - noise) * ratio**3,
        ]
        return np.divide(self.norm(longer.slope - shorter.slope) * longer.step, max(errors))

    def _may_be_rounding(self, misfit: float) -> bool:
        return misfit < LOUDEST * max(self.height, self.noise.first_height)

    def _is_flat(self, stencil: Stencil) -> bool:
        return not (self.norm(stencil.chord(0)) or self.norm(stencil.chord(1)))
