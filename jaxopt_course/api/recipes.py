"""The one table that chooses a call's method and its criterion."""

from collections.abc import Callable, Mapping
from enum import Flag, auto
from typing import NamedTuple

from jaxopt_course.api.scipy_names import own_name
from jaxopt_course.constrained.interior_point import InteriorPoint
from jaxopt_course.constrained.lbfgsb import LBFGSB
from jaxopt_course.constrained.verdict.stop import InteriorConditions, KKTConditions
from jaxopt_course.core.method import Criterion, Method
from jaxopt_course.core.settings import require_choice
from jaxopt_course.fitting.gauss_newton import GaussNewton
from jaxopt_course.fitting.hybrid import Hybrid
from jaxopt_course.fitting.levenberg_marquardt import LevenbergMarquardt
from jaxopt_course.fitting.sparse_verdict import SettledCost
from jaxopt_course.linear.conjugate_gradients import ConjugateGradients
from jaxopt_course.linear.verdict import TrueResidual
from jaxopt_course.nonconvex.branch_and_bound import Certificate
from jaxopt_course.nonconvex.exploration import BestSample, ConstrainedExploration, Exploration
from jaxopt_course.nonconvex.portfolio import Portfolio
from jaxopt_course.nonconvex.search import RoundsMethod
from jaxopt_course.nonsmooth.kinked_bfgs import KinkedBFGS, WithinBounds
from jaxopt_course.nonsmooth.kinked_verdict import StationarityWithKinks
from jaxopt_course.nonsmooth.proximal_gradient import ProximalGradient
from jaxopt_course.nonsmooth.verdict.stop import ProximalResidual
from jaxopt_course.programming.integer_verdict import Gap
from jaxopt_course.programming.interior_point import PredictorCorrector
from jaxopt_course.programming.simplex import Simplex
from jaxopt_course.programming.verdict import Certificates
from jaxopt_course.roots import brent as roots_brent
from jaxopt_course.roots.anderson import Anderson
from jaxopt_course.roots.fallbacks import SignChangeIfClosed, WithFallbacks
from jaxopt_course.roots.fixed_point_verdict import Invariance
from jaxopt_course.roots.interval import IntervalMethod
from jaxopt_course.roots.newton import NewtonRaphson
from jaxopt_course.roots.verdict import SignChange, Vanishing
from jaxopt_course.unconstrained.bfgs import BFGS
from jaxopt_course.unconstrained.lbfgs import LBFGS
from jaxopt_course.unconstrained.nelder_mead import NelderMead
from jaxopt_course.unconstrained.newton import Newton
from jaxopt_course.unconstrained.seeded_bfgs import SeededBFGS
from jaxopt_course.unconstrained.simplex_verdict import Collapse
from jaxopt_course.univariate.bracket import BracketMethod
from jaxopt_course.univariate.brent import Brent
from jaxopt_course.univariate.verdict import Narrowing
from jaxopt_course.verdict.minimum.stop import Stationarity

Methods = Mapping[str, Callable[[], Method]]


class Kind(Flag):
    """The family of a problem, together with whatever else bears on the choice."""

    PLAIN = 0  # A smooth cost of a few unknowns, with nothing else to it.
    SCALAR = auto()
    FIT = auto()
    GLOBAL = auto()
    ROOT = auto()
    FIXED_POINT = auto()
    SYSTEM = auto()
    LINEAR = auto()
    QUADRATIC = auto()

    BOUNDED = auto()  # For a root: in one unknown, with no side that is known to be open.
    MAYBE_OPEN = auto()  # The bounds are traced.
    CONSTRAINED = auto()
    PENALISED = auto()
    INTEGER = auto()
    KINKED = auto()
    DIFFERENCED = auto()
    WARM = auto()
    LARGE = auto()
    SPARSE = auto()
    MATRIX_FREE = auto()

    def provided(self, condition: object) -> "Kind":
        return self if condition else Kind.PLAIN


class Recipe(NamedTuple):
    method: Method
    criterion: Criterion


class Row(NamedTuple):
    kind: Kind  # The row applies to a problem that is all of this.
    default: Callable[[], Method] | None
    takes: Callable[[Method], bool]  # Which of the user's methods it applies to.
    criterion: Criterion | Callable[[Method], Criterion]


def _only(*kinds: type) -> Callable[[Method], bool]:
    return lambda method: isinstance(method, kinds)


def _polishes(method: Method) -> bool:
    return isinstance(method, RoundsMethod) and method.polishes


def _stationarity(method: Method) -> Criterion:
    return Stationarity(method.descends)


def _certificates(method: Method) -> Criterion:
    """The other methods start warm from a basis."""
    return Certificates(resumes=isinstance(method, PredictorCorrector))


K, _ANY, _NONE = Kind, _only(Method), _only()
# The first row that applies is the one. If the user names no method, a row applies if it has a
# default. Otherwise it applies if it takes that method, so a row with `_NONE` is only a default.
TABLE = [
    Row(K.GLOBAL | K.CONSTRAINED, Portfolio, _polishes, ConstrainedExploration()),
    Row(K.GLOBAL, Portfolio, _polishes, Exploration()),
    Row(K.GLOBAL, None, _only(RoundsMethod), BestSample()),
    Row(K.GLOBAL, None, _ANY, Certificate()),
    Row(K.PENALISED, ProximalGradient, _only(ProximalGradient), ProximalResidual()),
    Row(K.CONSTRAINED | K.SPARSE, InteriorPoint, _only(InteriorPoint), InteriorConditions()),
    Row(K.CONSTRAINED, InteriorPoint, _only(InteriorPoint), KKTConditions()),
    Row(K.FIT | K.SPARSE, Hybrid, _ANY, lambda method: SettledCost(method.descends)),
    Row(K.FIT | K.MATRIX_FREE, GaussNewton, _ANY, _stationarity),
    Row(K.FIT, LevenbergMarquardt, _ANY, _stationarity),
    Row(K.ROOT | K.BOUNDED | K.MAYBE_OPEN, roots_brent.Brent, _NONE, SignChangeIfClosed()),
    Row(K.ROOT | K.BOUNDED, roots_brent.Brent, _NONE, SignChange()),
    Row(K.ROOT, NewtonRaphson, _NONE, WithFallbacks()),
    Row(K.ROOT, None, _only(IntervalMethod), SignChange()),
    Row(K.ROOT, None, _ANY, lambda method: Vanishing(method.descends)),
    Row(K.FIXED_POINT, Anderson, _ANY, lambda method: Invariance(isinstance(method, Anderson))),
    Row(K.SYSTEM, ConjugateGradients, _ANY, TrueResidual()),
    Row(K.LINEAR | K.INTEGER, Simplex, _only(Simplex), Gap()),
    Row(K.LINEAR | K.LARGE, PredictorCorrector, _ANY, _certificates),
    Row(K.LINEAR, Simplex, _ANY, _certificates),
    Row(K.QUADRATIC, PredictorCorrector, _ANY, _certificates),
    Row(K.SCALAR, Brent, _only(BracketMethod), Narrowing()),
    Row(K.PLAIN, None, _only(NelderMead), Collapse()),
    Row(K.KINKED | K.BOUNDED, WithinBounds, _NONE, StationarityWithKinks(True)),
    Row(K.KINKED, KinkedBFGS, lambda method: method.descends, StationarityWithKinks(True)),
    Row(K.DIFFERENCED, SeededBFGS, _NONE, _stationarity),
    Row(K.WARM, Newton, _NONE, _stationarity),
    Row(K.BOUNDED, LBFGSB, _ANY, _stationarity),
    Row(K.LARGE, LBFGS, _ANY, _stationarity),
    Row(K.PLAIN, BFGS, _ANY, _stationarity),
]
# For these kinds of problem, a method that their own row does not take is refused.
REFUSALS = {
    K.GLOBAL | K.CONSTRAINED: "constraints, since no local solve follows it. Leave `method` out",
    K.PENALISED: "a `penalty` or a `projection`. Leave `method` out, or use 'proximal-gradient'",
    K.CONSTRAINED: "constraints, or a cost's `sparsity`. Use method='interior-point'",
    K.LINEAR | K.INTEGER: "`integrality`. Use method='simplex'",
}


def recipe_for(kind: Kind, method: Method | None) -> Recipe:
    for row in (row for row in TABLE if row.kind in kind):
        chosen = row.default() if method is None and row.default else method
        if chosen is not None and (method is None or row.takes(method)):
            return Recipe(
                chosen, row.criterion(chosen) if callable(row.criterion) else row.criterion
            )
        if row.kind in REFUSALS:
            raise ValueError(
                f"The method {type(method).__name__} cannot take {REFUSALS[row.kind]}."
            )
    raise AssertionError("The last row takes every problem.")


def read_method(method: object, table: Methods, *entry_points: str) -> Method | None:
    """The method for a name, or a settings object that is meant for one of the entry points."""
    if isinstance(method, str):
        method = own_name(method, entry_points[0])
    if method is None:
        return None
    if isinstance(method, str):
        return table[require_choice("method", method, table)]()
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"`method` must be an instance: write {method.__name__}() with brackets.")
    names = ", ".join(map(repr, table))
    if not isinstance(method, Method):
        raise TypeError(f"`method` must be a settings object or one of {names}, not {method!r}.")
    if method.entry_point not in entry_points:
        raise ValueError(
            f"`method` {type(method).__name__} is for `{method.entry_point}`. With "
            f"{entry_points[0]} use one of {names}."
        )
    return method
