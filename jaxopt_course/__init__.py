"""Optimisation in JAX: pass a plain Python cost, and get an answer that can be trusted."""

import importlib as _importlib
import typing as _typing

from jaxopt_course import problems
from jaxopt_course.analysis.convexity import Convexity
from jaxopt_course.analysis.stationary_points import Classification, PointKind
from jaxopt_course.api.analysis import check_convexity, classify
from jaxopt_course.api.batched import batched
from jaxopt_course.api.black_box import black_box
from jaxopt_course.api.compare import compare
from jaxopt_course.api.curve_fit import curve_fit
from jaxopt_course.api.fixed_point import fixed_point
from jaxopt_course.api.intervals import intervals
from jaxopt_course.api.least_squares import least_squares
from jaxopt_course.api.minimize import minimize
from jaxopt_course.api.minimize_global import minimize_global
from jaxopt_course.api.minimize_scalar import minimize_scalar
from jaxopt_course.api.multistart import multistart
from jaxopt_course.api.programs import linprog, quadprog
from jaxopt_course.api.propagate import propagate
from jaxopt_course.api.root import root
from jaxopt_course.api.solve_linear import solve_linear
from jaxopt_course.api.start import start
from jaxopt_course.constrained.lbfgsb import LBFGSB
from jaxopt_course.core.bounds import Bounds
from jaxopt_course.core.method import Method, State
from jaxopt_course.core.result import Result
from jaxopt_course.core.status import Status
from jaxopt_course.fitting.gauss_newton import GaussNewton
from jaxopt_course.fitting.levenberg_marquardt import LevenbergMarquardt
from jaxopt_course.fitting.losses import Cauchy, Huber, Loss, SoftL1, Truncated, Tukey
from jaxopt_course.line_search.backtracking import Backtracking
from jaxopt_course.line_search.exact import Exact
from jaxopt_course.line_search.fixed import FixedStep
from jaxopt_course.line_search.wolfe import StrongWolfe
from jaxopt_course.nonconvex.annealing import Annealing
from jaxopt_course.nonconvex.branch_and_bound import BranchAndBound
from jaxopt_course.nonconvex.coverings import Coverings
from jaxopt_course.nonconvex.grid import Grid
from jaxopt_course.nonconvex.portfolio import Portfolio
from jaxopt_course.nonsmooth.penalties import L1, ElasticNet, GroupL1, NuclearNorm, Penalty
from jaxopt_course.programming.simplex import Simplex
from jaxopt_course.roots.newton import NewtonRaphson
from jaxopt_course.unconstrained.bfgs import BFGS
from jaxopt_course.unconstrained.conjugate_gradient import CG
from jaxopt_course.unconstrained.lbfgs import LBFGS
from jaxopt_course.unconstrained.nelder_mead import NelderMead
from jaxopt_course.unconstrained.newton import Newton
from jaxopt_course.unconstrained.newton_cg import NewtonCG
from jaxopt_course.unconstrained.steepest_descent import SteepestDescent
from jaxopt_course.univariate.cubic import Cubic

__version__ = "0.1.0"

__all__ = [
    "BFGS",
    "CG",
    "L1",
    "LBFGS",
    "LBFGSB",
    "Annealing",
    "Backtracking",
    "Bounds",
    "BranchAndBound",
    "Cauchy",
    "Classification",
    "Convexity",
    "Coverings",
    "Cubic",
    "ElasticNet",
    "Exact",
    "FixedStep",
    "GaussNewton",
    "Grid",
    "GroupL1",
    "Huber",
    "LevenbergMarquardt",
    "Loss",
    "Method",
    "NelderMead",
    "Newton",
    "NewtonCG",
    "NewtonRaphson",
    "NuclearNorm",
    "Penalty",
    "PointKind",
    "Portfolio",
    "Result",
    "Simplex",
    "SoftL1",
    "State",
    "Status",
    "SteepestDescent",
    "StrongWolfe",
    "Truncated",
    "Tukey",
    "batched",
    "black_box",
    "check_convexity",
    "classify",
    "compare",
    "curve_fit",
    "fixed_point",
    "intervals",
    "least_squares",
    "linprog",
    "minimize",
    "minimize_global",
    "minimize_scalar",
    "multistart",
    "problems",
    "propagate",
    "quadprog",
    "root",
    "solve_linear",
    "start",
]

if _typing.TYPE_CHECKING:
    from jaxopt_course import plot as plot
else:

    def __getattr__(name: str) -> _typing.Any:
        if name == "plot":  # Only when it is used, because it needs matplotlib.
            return _importlib.import_module("jaxopt_course.plot")
        raise AttributeError(f"module 'jaxopt_course' has no attribute {name!r}")
