"""Golden section: cut the bracket so that the surviving point is in place for the next cut.

The best point divides the bracket as 0.382 to 0.618, and the trial is its mirror image. Whichever
is lower, what remains is divided in the same way, so one evaluation shrinks it by 0.618.
"""

from dataclasses import dataclass

from jax import Array

from jaxopt_course.univariate.bracket import Bracket, BracketMethod


@dataclass(frozen=True)
class GoldenSection(BracketMethod[None]):
    def choose(self, bracket: Bracket, memory: None, shortest: Array) -> tuple[Array, None]:
        return bracket.golden_point, None
