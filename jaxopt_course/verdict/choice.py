"""Which criterion judges a method."""

from jaxopt_course.core.method import Criterion, Method
from jaxopt_course.programming.branch_and_bound import BranchAndBound
from jaxopt_course.roots.interval import IntervalMethod
from jaxopt_course.unconstrained.nelder_mead import NelderMead
from jaxopt_course.univariate.bracket import BracketMethod
from jaxopt_course.verdict.bracket import Narrowing
from jaxopt_course.verdict.integer_program import Gap
from jaxopt_course.verdict.root import SignChange
from jaxopt_course.verdict.simplex import Collapse

# These methods cannot be judged by their entry point's usual criterion.
SPECIAL: dict[type, Criterion] = {
    NelderMead: Collapse(),
    BracketMethod: Narrowing(),
    IntervalMethod: SignChange(),
    BranchAndBound: Gap(),
}


def criterion_for(method: Method, usual: Criterion) -> Criterion:
    special = (criterion for kind, criterion in SPECIAL.items() if isinstance(method, kind))
    chosen = next(special, usual)
    # An entry point may have a variant of the special one.
    return method.criterion(usual if isinstance(usual, type(chosen)) else chosen)
