"""Every tolerance that depends on the dtype. `HALF_DIGITS(eps)` is that one for a machine epsilon.

Each comment gives the value in float64 and in float32, and the reason for it.
"""

from typing import NamedTuple, SupportsFloat


class PowerOfEps(NamedTuple):
    exponent: float

    def __call__(self, eps: SupportsFloat) -> float:
        return float(eps) ** self.exponent


# 1e-2, 1e-1. The share of the largest number in a solve that rounding may spread to the others.
COARSE = PowerOfEps(1 / 8)
# 1e-4, 2e-2. A move this short stays where a quadratic model holds, and is far above rounding.
NEARBY = PowerOfEps(1 / 4)
# 6e-6, 5e-3. It balances a central difference's two errors. A worse error is no mere rounding.
LOOSE = PowerOfEps(1 / 3)
# 1e-8, 3e-4. Values cannot place a minimum more closely, and one Newton step supplies the rest.
HALF_DIGITS = PowerOfEps(1 / 2)
# 2e-10, 5e-5. For what a method treats as zero: below HALF_DIGITS, which its answer must meet.
WORKING = PowerOfEps(5 / 8)
# 2e-12, 6e-6. Rounding, after a factorisation of a moderately conditioned matrix.
TIGHT = PowerOfEps(3 / 4)
# 3e-13, 3e-6. The least that an iterative method can be relied on to reach.
ITERATED = PowerOfEps(4 / 5)
# 5e-32, 1e-14. The rounding of a rounding error: a floor for a damping or a shift.
VANISHED = PowerOfEps(2)
# 9e46, 6e20. A scaled quantity that has grown this large will never come back.
HOPELESS = PowerOfEps(-3)

# In roundings, that is in multiples of eps times the quantity:
NEGLIGIBLE = 4  # A step this short is no step.
ROUNDINGS = 8  # A computed cost is taken to be this far from the true one, until it is measured.
ABOVE_ROUNDING = 16  # A curvature must be this large beside the diagonal to be believed.
SETTLED = 64  # All that can be expected of a step that solves a linear system.

# No step counts as negligible beyond this share of x, however coarse the dtype.
LARGEST_NEGLIGIBLE = 1e-4
# A second derivative that changes by no more than this share of itself is no artefact of x.
STABLE = 0.25
