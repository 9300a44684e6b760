"""The second-derivative test, made safe for points and Hessians that carry rounding.

The signs of the eigenvalues are read from the Hessian scaled to a unit diagonal. That leaves the
signs as they are (Sylvester's law of inertia), and makes them independent of the units of x.
"""

from dataclasses import dataclass
from enum import IntEnum

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.point import largest_magnitude
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.status import first_that_holds
from jaxopt_course.core.tolerances import ABOVE_ROUNDING, HALF_DIGITS, STABLE
from jaxopt_course.linalg.products import combine, dot, finite_part, norm, positive_or

# A point is stationary if Newton's step is below this share of its size, or 4·√eps if that is
# more. The size is taken to lie between the two limits.
CLOSE = 1e-4
SMALLEST_SIZE, LARGEST_SIZE = 1e-2, 1.0


class PointKind(IntEnum):
    """Compare with `classify(...).kind`, also when it is traced or batched."""

    MINIMUM = 0
    MAXIMUM = 1
    SADDLE = 2
    DEGENERATE = 3
    NOT_STATIONARY = 4


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Classification:
    """What `classify` returns. It is a pytree.

    Attributes:
        kind: A `PointKind` code.
        gradient_norm: The gradient's Euclidean length.
        eigenvalues: The Hessian's, from lowest to highest.
        eigenvectors: One to a column, over the unknowns in flattened order.
        condition_number: The ratio of the eigenvalues' largest and smallest magnitudes.
    """

    kind: Array
    gradient_norm: Array
    eigenvalues: Array
    eigenvectors: Array
    condition_number: Array

    def __repr__(self) -> str:
        is_single = isinstance(self.kind, jax.Array) and not self.kind.ndim
        is_known = is_single and not isinstance(self.kind, jax.core.Tracer)
        rows = {
            "kind": PointKind(int(self.kind)).name if is_known else self.kind,
            "gradient_norm": self.gradient_norm,
            "eigenvalues": self.eigenvalues,
            "condition_number": self.condition_number,
        }
        return "\n".join(f"{name:<18}{value!s}" for name, value in rows.items())


def classify_point(problem: Problem, x: Array, tol: Array | None) -> Classification:
    point, hessian, eps = problem.evaluate(x), problem.hessian(x), problem.eps
    sound = finite_part(hessian)
    scale = _balance(sound)
    curvatures, axes = jnp.linalg.eigh(sound / jnp.outer(scale, scale))
    directions = axes.T / scale[None, :]
    rounding = ABOVE_ROUNDING * eps * jnp.max(jnp.abs(curvatures))

    # Newton's step, without the part of the gradient that rounding explains.
    slopes = dot(directions, point.gradient)
    blur = ABOVE_ROUNDING * eps * dot(jnp.abs(directions), dot(jnp.abs(sound), jnp.abs(x)))
    slopes = jnp.where(jnp.abs(slopes) <= blur, 0, slopes)
    safe = jnp.where(jnp.abs(curvatures) > rounding, curvatures, rounding)
    distances = jnp.where(slopes == 0, 0, -slopes / safe)
    step = combine(distances, directions)
    if tol is None:
        size = jnp.clip(jnp.max(jnp.abs(x)), SMALLEST_SIZE, LARGEST_SIZE)
        is_stationary = largest_magnitude(step) <= max(CLOSE, 4 * HALF_DIGITS(eps)) * size
        is_stationary |= dot(jnp.abs(slopes), jnp.abs(distances)) <= 4 * point.noise
    else:
        is_stationary = point.optimality <= tol

    # A curvature that only reflects the distance from the true point does not survive that step.
    moved = finite_part(problem.hessian(x + finite_part(step)))
    change = jax.vmap(lambda d: dot(dot(moved, d), d))(directions) - curvatures
    is_clear = (jnp.abs(curvatures) > rounding) & (jnp.abs(change) <= STABLE * jnp.abs(curvatures))
    up, down = is_clear & (curvatures > 0), is_clear & (curvatures < 0)
    kind = first_that_holds(
        (~is_stationary | ~point.is_finite, PointKind.NOT_STATIONARY),
        (~jnp.all(jnp.isfinite(hessian)), PointKind.DEGENERATE),
        (jnp.all(up), PointKind.MINIMUM),
        (jnp.all(down), PointKind.MAXIMUM),
        (jnp.any(up) & jnp.any(down), PointKind.SADDLE),
        otherwise=PointKind.DEGENERATE,
    )
    eigenvalues, eigenvectors = jnp.linalg.eigh(hessian)
    least, most = jnp.min(jnp.abs(eigenvalues)), jnp.max(jnp.abs(eigenvalues))
    condition = jnp.where(least == 0, jnp.inf, most / least)
    return Classification(kind, norm(point.gradient), eigenvalues, eigenvectors, condition)


def _balance(hessian: Array) -> Array:
    """Units in which each row's largest entry is near one."""
    scale = jnp.sqrt(positive_or(jnp.abs(jnp.diagonal(hessian)), 1))
    for _ in range(4):
        largest = jnp.max(jnp.abs(hessian) / jnp.outer(scale, scale), axis=1)
        scale *= jnp.sqrt(positive_or(largest, 1))
    return scale
