"""Profile-likelihood intervals, with every unknown and both sides in one batch."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_course.core import printing
from jaxopt_course.core.loop import Limits
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.result import Result
from jaxopt_course.engine.batching.schedule import with_batching
from jaxopt_course.engine.implicit import Leaves, following, moving_leaves, vary
from jaxopt_course.engine.plan import Plan
from jaxopt_course.linalg.products import diagonal
from jaxopt_course.statistics.crossing import Crossing, find_crossing
from jaxopt_course.statistics.profile import Profile, trend_of
from jaxopt_course.tracing.flatten import PyTree
from jaxopt_course.tracing.jaxprs import Program

# Student's quantile is tabulated at these degrees of freedom. It is nearly linear in their inverse.
FREEDOMS = np.r_[np.inf, 64 * 1.25 ** np.arange(24, 0, -1), np.arange(64, 0, -1)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Intervals:
    """What `intervals` returns. It is a pytree.

    Attributes:
        lower: The lower ends, with the structure of x. One that was not found is NaN.
        upper: The upper ends.
        success: Whether the best fit and every end were found, and can be trusted.
        result: The best fit.
    """

    lower: PyTree
    upper: PyTree
    success: Array
    result: Result

    def __repr__(self) -> str:
        if not printing.is_concrete((self.lower, self.success)) or np.ndim(self.success):
            return f"Intervals(lower={self.lower}, upper={self.upper}, success={self.success})"
        ends = {"lower": self.lower, "upper": self.upper}
        table = printing.parameter_table(self.result._bare, ends)
        rows = {"success": str(self.success), "x": table}
        if not self.result.success:
            rows["message"] = self.result.message
        elif not self.success:
            rows["message"] = (
                "A profile fell below the best fit, which is then only a local one, or a solve "
                "along it failed. jc.plot.profile shows which."
            )
        return printing.as_text(rows)


@functools.lru_cache(8)
def quantiles(level: float) -> np.ndarray:
    """For each of `FREEDOMS`, the standard errors on either side that hold this probability."""
    from scipy.special import ndtri, stdtrit  # Here, because it is slow to import.

    return -np.r_[ndtri((1 - level) / 2), stdtrit(FREEDOMS[1:], (1 - level) / 2)]


def rise_at(best: Result, table: Array) -> tuple[Array, Array]:
    """The quantile, and how far the cost rises to an interval's end. Student's gives the F-test."""
    assert best._spread is not None
    _, unit, freedom, _ = best._spread
    quantile = jnp.interp(1 / freedom, 1 / FREEDOMS, table).astype(unit.dtype)
    return quantile, unit * quantile**2 / 2


def find_intervals(
    plan: Plan, best: Result, problem: Problem, limits: Limits, table: Array
) -> tuple[PyTree, PyTree, Array]:
    assert best._spread is not None and best.covariance is not None
    n, x = problem.size, problem.flatten(jax.tree.leaves(best._bare.x))
    quantile, rise = rise_at(best, table)
    lowest = jnp.where(best.success, best.fun, jnp.nan)
    guesses = quantile * jnp.sqrt(diagonal(best.covariance))

    def one_end(index: Array, sign: Array, shared: tuple) -> Crossing:
        problem, limits, x, lowest, rise, guesses, covariance = shared
        profile, trend = Profile(plan, problem, limits, index), trend_of(covariance, index)
        return find_crossing(profile, sign, x, lowest, rise, guesses[index], trend)

    indices, signs = jnp.tile(jnp.arange(n), 2), jnp.repeat(jnp.array([-1, 1], x.dtype), n)
    shared = lax.stop_gradient((problem, limits, x, lowest, rise, guesses, best.covariance))
    program, captured = Program.trace(one_end, indices[0], signs[0], shared)
    batched = with_batching(program)
    found = jax.vmap(lambda *own: batched(captured, *own, shared))(indices, signs)

    ends = _with_derivatives(plan, problem, best.fun + rise, indices, found)
    sides = jnp.concatenate(problem.box)
    is_bound = (found.end == sides) & jnp.isfinite(sides)
    ends = jnp.where(is_bound, sides, ends).reshape(2, n)
    # With no degrees of freedom, the scatter says nothing.
    ends = jnp.where((best._spread.freedom > 0) | ~best.success, ends, sides.reshape(2, n))
    lower, upper = map(problem.unflatten, ends)
    return lower, upper, jnp.all(found.is_sound) & best.success


def _with_derivatives(
    plan: Plan, problem: Problem, level: Array, indices: Array, found: Crossing
) -> Array:
    """The ends, with their derivatives: at each, the profile stays at the `level`."""
    conditions = plan.criterion.conditions

    def shift(primals: tuple, tangents: tuple, index: Array, end: Crossing, moved: Array) -> Array:
        changes = {k: jnp.where(end.is_on_profile, t, 0) for k, t in moving_leaves(tangents[0])}
        values, problem_at = vary(primals[0], changes)

        def face(values: Leaves, value: Array) -> Problem:
            held = Profile(plan, problem_at(values), Limits(None, 0), index).held_at(value)
            return held.at_solution(end.unknowns[: held.size])

        # The last solve on the profile follows the end, which gives the higher derivatives.
        at = end.unknowns[index] + jnp.where(end.is_on_profile, moved - lax.stop_gradient(moved), 0)
        unknowns = following(conditions, face(values, at), end.unknowns)

        def height(values: Leaves, value: Array) -> Array:
            return conditions.stationary_value(face(values, value), unknowns)

        modes = primals[0].first_order
        slope = modes.jvp(lambda t: height(values, t), at, jnp.ones_like(at))
        lift = modes.jvp(lambda v: height(v, at), values, changes) if values else 0
        return jnp.where(
            end.is_on_profile, (tangents[1] - lift) / jnp.where(end.is_on_profile, slope, 1), 0
        )

    @jax.custom_jvp
    def ends(problem: Problem, level: Array, indices: Array, found: Crossing) -> Array:
        return found.end

    @ends.defjvp
    def rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        _, _, indices, found = primals
        moved = ends(*primals)
        return moved, jax.vmap(functools.partial(shift, primals, tangents))(indices, found, moved)

    return ends(problem, level, indices, found)
