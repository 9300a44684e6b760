"""Newton's method on the KKT conditions of a problem with equalities alone.

At a solution ∇f = Aᵀy and h = 0, where A is the Jacobian of h. Linearising both gives

    [ ∇²L  −Aᵀ ] [ p  ]     [ ∇f ]
    [  A    0  ] [ y₊ ] = − [ h  ],

which `linalg/factors/null_space.py` solves even if A has dependent rows, shifting ∇²L if it is not
definite where the constraints leave x free. The start need not be feasible, and the digits double
at the end. This is the interior-point iteration with no barrier, so the two share their code.
"""

from dataclasses import dataclass
from typing import ClassVar

from jaxopt_course.constrained.interior_point import InteriorPoint
from jaxopt_course.constrained.problem import Constrained


@dataclass(frozen=True)
class EqualityNewton(InteriorPoint):
    takes_bounds: ClassVar[bool] = False

    def check(self, problem: Constrained) -> None:
        if problem.count("ineq"):
            raise ValueError("'equality-newton' takes no `ineq`. Use method='interior-point'.")
