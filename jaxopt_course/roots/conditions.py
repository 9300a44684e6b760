"""At a root or a fixed point, the equations themselves vanish."""

from functools import partial

from jax import Array, lax

from jaxopt_course.core.conditions import Conditions, Factor
from jaxopt_course.linalg.factors.iterated import Iterated
from jaxopt_course.linalg.factors.square import factor_square
from jaxopt_course.linalg.gmres import gmres
from jaxopt_course.linalg.magnitudes import typical_magnitudes
from jaxopt_course.linalg.products import LinearMap, Products, dot
from jaxopt_course.linalg.storage import Storage, jacobian_of
from jaxopt_course.roots.equations import Equations

CYCLES = 1_000  # Of GMRES.


class ZeroResiduals(Conditions[Equations]):
    is_symmetric = False

    def residual(self, problem: Equations, x: Array) -> Array:
        return problem.output(x)

    def linearize(self, problem: Equations, x: Array) -> tuple[LinearMap, Factor]:
        storage: Storage = "dense" if problem.storage == "dense" else "matrix-free"
        product = partial(dot, jacobian_of(storage, problem.first_order, problem.output, x)[1])
        at, eps = lax.stop_gradient(x), problem.eps
        jacobian = problem.frozen().jacobian(at)
        if isinstance(jacobian, Products):
            return product, Iterated(jacobian, partial(gmres, cycles=CYCLES), eps)
        return product, factor_square(jacobian, typical_magnitudes(at), eps)
