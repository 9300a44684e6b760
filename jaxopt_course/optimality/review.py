"""The verdict on the point where a gradient method stopped, from exact second derivatives.

1. Does Newton's step still improve the point? Then the solve goes on from there.
2. If not, is that because the step, or the decrease that it promises, is lost in rounding?
   If so the point is stationary, and otherwise the solve has stalled.
3. Does the cost fall along the direction of least curvature? Then the point is a saddle or a
   maximum, and the solve goes on from the lower point.

Every test compares like with like, so none depends on the units of x or f.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.method import Verdict
from jaxopt_course.core.objective import ROUNDINGS, Objective
from jaxopt_course.core.point import Point
from jaxopt_course.core.status import Reason, first_that_holds
from jaxopt_course.core.trees import select
from jaxopt_course.optimality.curvature import Quadratic, quadratic_model
from jaxopt_course.optimality.probes import NewtonProbe, try_newton_step, walk_weakest_direction
from jaxopt_course.optimality.scales import NEGLIGIBLE, SETTLED, relative_size, typical_magnitudes
from jaxopt_course.optimality.valleys import hides_a_valley, is_lost_in_rounding


class Evidence(NamedTuple):
    """What the solve has seen so far."""

    start_value: Array
    extent: Array  # The largest magnitude that each component of x has had.
    obstacle: Array  # Minus infinity or NaN if such a value is in the way, and otherwise zero.
    lowest_value: Array  # At any review.
    lowest_promise: Array  # Of Newton's step, at any review.
    in_valley: Array | None  # Whether the last review met a singular Hessian, if a method asks.
    vouched: Array | None  # Whether the point's model of the residuals, if any, vouches for it.


def review(
    objective: Objective, point: Point, seen: Evidence, tol: Array | None, descends: bool
) -> Verdict:
    """The verdict, with the updated evidence as its watch.

    A method that does not descend (a fixed step, an optax optimiser) is shown as it is: the
    review corrects its last digits, but does not carry it off a saddle or out of a stall.
    """
    typical = typical_magnitudes(seen.extent)
    unmet = jnp.bool(True) if tol is None else point.optimality > tol
    face = objective.at_solution(point.x)
    model = quadratic_model(face, point, typical, needs_step=unmet)

    wanted = unmet & jnp.any(model.step != 0)
    small = objective.eps**0.25 * typical
    if not descends:
        wanted &= jnp.all(jnp.abs(model.step) <= small)
    vanishing = (point.x != 0) & (jnp.abs(point.x) <= small)
    newton = try_newton_step(objective, point, model, seen.start_value, vanishing, wanted)
    # Among rounding errors some step always looks better, so a move must also set a record.
    fell = newton.fell & (newton.point.value < seen.lowest_value)
    moved = fell | (newton.flattened & (model.promise < seen.lowest_promise / 2))
    reached = select(moved, newton.point, point)

    settled, at_floor = _rounding_floor(point, model, newton, seen, objective.eps)
    settled &= ~newton.zeroed
    if tol is None:
        arrived, goes_on = at_floor, moved & ~settled
    else:
        arrived = reached.optimality <= tol
        goes_on = moved & ~arrived & (~settled | (reached.optimality < point.optimality))

    walk = walk_weakest_direction(objective, reached, model, wanted=~goes_on)
    escapes = walk.distance != 0
    evaluations = newton.evaluations + walk.evaluations
    is_blind = tries_undamped = jnp.bool(False)
    if tol is None:
        in_doubt = arrived & ~goes_on & (seen.vouched is None or ~seen.vouched)
        is_lost, probes = is_lost_in_rounding(face, reached, model, in_doubt)
        is_blind = is_lost | hides_a_valley(objective, point, model, walk, settled)
        evaluations += probes
    if seen.in_valley is not None:
        in_valley = model.singular & ~escapes & (reached.optimality > (0 if tol is None else tol))
        tries_undamped = in_valley & ~seen.in_valley
        seen = seen._replace(in_valley=in_valley)
    never_varied = (reached.value >= seen.start_value) & (model.curvature == 0)
    never_varied &= model.cancellation == 0
    if face.held is not None:
        never_varied &= jnp.all(face.held == 0)
    is_plateau = ~escapes & ~walk.rose & (model.indefinite | never_varied)
    if descends:  # The restart evaluates the rest of this point.
        beyond = reached.x + walk.distance * model.weakest
        reached = reached._replace(x=jnp.where(escapes, beyond, reached.x))

    reason = first_that_holds(
        ((goes_on & fell & descends) | tries_undamped, Reason.RUNNING),
        (goes_on, Reason.UNDER_REVIEW),
        (escapes & descends, Reason.RUNNING),
        (escapes & arrived, Reason.NOT_A_MINIMUM),
        (is_plateau, Reason.PLATEAU),
        (arrived & is_blind, Reason.ILL_CONDITIONED),
        (arrived & (tol is not None), Reason.TOLERANCE_MET),
        (arrived & model.singular, Reason.SINGULAR_FLOOR),
        (arrived, Reason.ROUNDING_FLOOR),
        (at_floor, Reason.TOLERANCE_TOO_TIGHT),
        (seen.obstacle == -jnp.inf, Reason.FALLS_FOREVER),
        (jnp.isnan(seen.obstacle), Reason.EDGE_OF_DOMAIN),
        otherwise=Reason.NO_PROGRESS,
    )
    seen = seen._replace(
        lowest_value=jnp.minimum(seen.lowest_value, jnp.minimum(point.value, reached.value)),
        lowest_promise=jnp.where(escapes, jnp.inf, jnp.minimum(seen.lowest_promise, model.promise)),
    )
    return Verdict(reached, reason, evaluations, seen)


def _rounding_floor(
    point: Point, model: Quadratic, newton: NewtonProbe, seen: Evidence, eps: float
) -> tuple[Array, Array]:
    """Whether a further Newton step would be pointless even if it worked, and whether rounding
    would explain why this one did not."""
    size = relative_size(model.step, point.x, eps * seen.extent)
    leaves_nothing = (size <= eps**0.5) & (newton.slope_ratio * size <= SETTLED * eps)
    gradient_is_noise = jnp.all(jnp.abs(point.gradient) <= NEGLIGIBLE * eps * model.stiffness)
    # Components that tend to zero can improve for ever. They are done once the step is near the
    # rounding of their earlier size and, since a far start makes that generous, is worth no more
    # than the rounding of x now.
    blur = ROUNDINGS * eps * seen.extent
    is_worthless = gradient_is_noise | (model.promise <= NEGLIGIBLE**2 * eps * model.cancellation)
    settled = (
        (size <= NEGLIGIBLE * eps)
        | (newton.flattened & leaves_nothing)
        | (is_worthless & jnp.all(jnp.abs(model.step) <= eps**0.75 * seen.extent))
    )
    explained = (
        (jnp.abs(model.promise) <= newton.noise + model.in_terms)
        | jnp.all(jnp.abs(model.step) <= eps**0.5 * jnp.abs(point.x) + blur)
        | gradient_is_noise
    )
    # At a pole, such as log(x) at zero, the step is tiny too, but what it promises is not.
    slight = point.noise + eps * (seen.start_value - point.value)
    is_pole = model.indefinite & (model.promise > slight)
    return settled & ~is_pole, (settled | explained) & ~is_pole
