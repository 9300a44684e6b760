"""From a cost or residuals, with any constraints, penalty or sparsity, to a local solve.

`minimize`, `multistart`, `least_squares` and `curve_fit` all come here, so that their options
combine alike.
"""

from dataclasses import replace

from jaxopt_course.api.call import task
from jaxopt_course.api.constraints import with_constraints
from jaxopt_course.api.options import Options
from jaxopt_course.api.recipes import Kind, Methods, recipe_for
from jaxopt_course.api.sources import Source
from jaxopt_course.api.sparsity import read_storage, with_storage
from jaxopt_course.api.terms import with_term
from jaxopt_course.api.unknowns import Unknowns
from jaxopt_course.constrained.equality_newton import EqualityNewton
from jaxopt_course.constrained.interior_point import InteriorPoint
from jaxopt_course.constrained.problem import Constrained
from jaxopt_course.core.method import Method
from jaxopt_course.core.problem import Problem
from jaxopt_course.engine.plan import Estimator
from jaxopt_course.engine.task import Task
from jaxopt_course.fitting.residuals import SumOfSquares
from jaxopt_course.nonsmooth.proximal_gradient import ProximalGradient

# These methods serve a cost and a fit alike.
SHARED_METHODS: Methods = {
    "equality-newton": EqualityNewton,
    "interior-point": InteriorPoint,
    "proximal-gradient": ProximalGradient,
}
# Beyond this many unknowns, BFGS's matrix costs more than its better steps save.
LARGEST_FOR_BFGS = 128
NO_ERRORS = (
    "With a `penalty` or a `projection`, the curvature gives no `errors`. Fit again without it, "
    "and with the unknowns that it set to zero `fixed`."
)


def local_task(
    family: Kind,
    source: Source,
    unknowns: Unknowns,
    method: Method | None,
    options: Options,
    errors: Estimator | None,
) -> Task:
    problem, kind = _pose(family, source, unknowns, method, options)
    recipe = recipe_for(kind, method)
    if unknowns.bounds is not None and not recipe.method.takes_bounds:  # All can take `fixed`.
        name = repr(options.method) if isinstance(options.method, str) else type(method).__name__
        usual = "'l-bfgs-b', 'newton' or 'nelder-mead'"
        instead = "'interior-point'" if Kind.CONSTRAINED in kind else usual
        raise ValueError(f"The method {name} cannot take `bounds`. Use method={instead}.")
    errors = None if Kind.PENALISED in kind else errors
    return task(problem, unknowns.start, recipe, options, errors)


def _pose(
    family: Kind, source: Source, unknowns: Unknowns, method: Method | None, options: Options
) -> tuple[Problem, Kind]:
    layout, start, box = unknowns.layout, unknowns.start, unknowns.box
    if options.has_term or isinstance(method, ProximalGradient):
        if options.has_constraints or options.sparsity is not None:
            raise ValueError(
                "A `penalty` or a `projection` cannot be used with `eq` or `ineq`, `constraints` "
                "or `sparsity`, since its method forms no Jacobian. Write it as constraints too, "
                "or the constraints as a `projection`."
            )
        if options.errors:
            raise ValueError(NO_ERRORS)
        return with_term(source.traced(layout, start, box), box, options), Kind.PENALISED

    # A cost's `sparsity` is for the interior-point method, which is the one that can use it.
    wants_barrier = options.sparsity is not None and family != Kind.FIT
    if options.has_constraints or wants_barrier or isinstance(method, InteriorPoint):
        recipe_for(Kind.CONSTRAINED, method)  # A refusal comes before any pattern is detected.
        constrained = Constrained(with_constraints(source, options).traced(layout, start, box), box)
        constrained = with_storage(constrained, start, options.sparsity)
        return constrained, Kind.CONSTRAINED | Kind.SPARSE.provided(constrained.has_pattern)

    if family == Kind.FIT:
        squares = SumOfSquares(source.traced(layout, start, box), box)
        squares = replace(squares, storage=read_storage(squares, start, options.sparsity))
        kind = family | Kind.SPARSE.provided(squares.has_pattern)
        return squares, kind | Kind.MATRIX_FREE.provided(squares.storage == "matrix-free")

    problem = Problem(source.traced(layout, start, box), box)
    kind = Kind.KINKED.provided(problem.kinks) | Kind.DIFFERENCED.provided(problem.by_differences)
    kind |= Kind.WARM.provided(options.warm_start is not None and problem.is_small)
    kind = Kind.LARGE if layout.size > LARGEST_FOR_BFGS else kind
    return problem, kind | Kind.BOUNDED.provided(unknowns.bounds)
