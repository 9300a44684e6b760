"""Derivatives of a solution, by the implicit function theorem.

A solution x(θ) satisfies F(x, θ) = 0, where F is the gradient of the cost and θ is every
argument and closed-over value. Differentiating that identity gives

    dx = −(∂F/∂x)⁻¹ (∂F/∂θ) dθ,

so nothing is unrolled and the method that found x does not matter. The rule calls the solve
itself for x, so it can be differentiated again. Reverse mode is JAX's transpose of it.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import keystr

from jaxopt_course.core.conditions import Conditions
from jaxopt_course.core.loop import Run
from jaxopt_course.core.method import Criterion, P
from jaxopt_course.core.problem import Problem, Report
from jaxopt_course.core.status import Reason, Status, status_of
from jaxopt_course.core.warm import Origin
from jaxopt_course.engine.compiled import with_usual_promotion
from jaxopt_course.tracing.flatten import PyTree
from jaxopt_course.tracing.zeros import is_moving
from jaxopt_course.verdict.differences import with_sound_curvature
from jaxopt_course.verdict.regularity import inverse_jacobian

Outcome = tuple[Run, Report]
Leaves = dict[str, Array]  # Some of a problem's leaves, by their paths.


def with_implicit_derivatives(
    solve: Callable[[Origin, Problem, PyTree], Run], criterion: Criterion
) -> Callable[[Origin, Problem, PyTree], Outcome]:
    """Give `solve(x0, problem, settings)` the user's other outputs, and a derivative rule."""

    @jax.custom_jvp
    @with_usual_promotion
    def solution(x0: Origin, problem: Problem, settings: PyTree) -> Outcome:
        run = solve(x0, problem, settings)
        return run, problem.report(run.best.x)

    def rule(primals: tuple, tangents: tuple) -> tuple[Outcome, Outcome]:
        run, report = outcome = solution(*primals)
        solved = (status_of(run.reason) == Status.CONVERGED) & is_smooth(criterion, primals[1], run)
        problem = with_sound_curvature(primals[1].at_solution(run.best.x), run.best.unknowns)
        # Masking keeps a failed solve's NaNs out of the cotangents that a batch shares.
        moving = {k: jnp.where(solved, t, jnp.zeros_like(t)) for k, t in moving_leaves(tangents[1])}
        dx, dvalue, dreport = _tangents(
            problem, criterion.conditions, run.best.unknowns, report, moving
        )

        nudge = sum(
            jnp.sum(t.real).astype(dx.dtype) for t in jax.tree.leaves(tangents) if is_moving(t)
        )
        dx, dvalue, dreport = jax.tree.map(
            lambda t: _undefined_unless(solved, t, nudge), (dx, dvalue, dreport)
        )
        still = jax.tree.map(_zero_tangent, run)
        n = problem.size
        dual = None if run.best.dual is None else dx[n:]
        best = still.best._replace(x=dx[:n], value=dvalue, dual=dual)
        return outcome, (still._replace(best=best), dreport)

    solution.defjvp(with_usual_promotion(rule), symbolic_zeros=True)
    return solution


def is_smooth(criterion: Criterion, problem: Problem, run: Run) -> Array:
    """Whether the criterion's conditions describe the run's end, as they do not at a kink."""
    problem, point = problem.frozen(), lax.stop_gradient(run.best)
    return (run.reason != Reason.AT_KINK) & criterion.is_smooth(problem.at_solution(point.x), point)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def following(conditions: Conditions, problem: Problem, z: Array) -> Array:
    """A solution z that is already known, with the derivatives that it has in the problem."""
    return z


@partial(following.defjvp, symbolic_zeros=True)
def _following_rule(conditions: Conditions, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    z = following(conditions, *primals)
    return z, _shift(primals[0], conditions, z, dict(moving_leaves(tangents[0])))


def moving_leaves(tangent: Problem) -> list[tuple[str, Array]]:
    """The leaves of a problem's tangent that may be other than zero, with their paths."""
    return [(keystr(path), t) for path, t in jax.tree.leaves_with_path(tangent) if is_moving(t)]


def vary(problem: P, paths: Iterable[str]) -> tuple[Leaves, Callable[[Leaves], P]]:
    """The leaves at these paths, and the problem as a function of them."""
    leaves = {keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(problem)}
    structure: Any = jax.tree.structure(problem)
    chosen = {path: jnp.asarray(leaves[path]) for path in paths}
    return chosen, lambda new: structure.unflatten((leaves | new).values())


def _shift(problem: Problem, conditions: Conditions, x: Array, moving: Leaves) -> Array:
    """dx, by the formula at the top."""
    theta, at = vary(problem, moving)
    push = problem.second_order.jvp(lambda t: conditions.residual(at(t), x), theta, moving)
    return -inverse_jacobian(conditions, problem, x)(push)


def _tangents(
    problem: Problem, conditions: Conditions, x: Array, report: Report, moving: Leaves
) -> tuple[Array, Array, Report]:
    """The tangents of the unknowns x, the value and the report, given some of the problem's."""
    if not moving:
        return jnp.zeros_like(x), jnp.zeros((), x.dtype), jax.tree.map(_zero_tangent, report)
    theta, at = vary(problem, moving)
    dx = _shift(problem, conditions, x, moving)
    # The gradient is zero at x, so the value does not feel dx (the envelope theorem). Its
    # derivative therefore exists even where the Hessian is singular.
    dvalue = problem.first_order.jvp(lambda t: conditions.stationary_value(at(t), x), theta, moving)

    leaves, structure = jax.tree.flatten(report)
    dleaves = list(map(_zero_tangent, leaves))
    smooth = [i for i, leaf in enumerate(dleaves) if is_moving(leaf)]

    def smooth_report(both: tuple[Array, Leaves]) -> dict[int, Array]:
        leaves = jax.tree.leaves(at(both[1]).report(both[0][: problem.size]))
        return {i: jnp.asarray(leaves[i]) for i in smooth}

    if smooth:
        for i, t in problem.first_order.jvp(smooth_report, (x, theta), (dx, moving)).items():
            dleaves[i] = t
    return dx, dvalue, jax.tree.unflatten(structure, dleaves)


def _undefined_unless(solved: Array, tangent: Array, nudge: Any) -> Array:
    """The tangent if `solved`, and otherwise NaN.

    In reverse mode a zero cotangent stays zero, so a caller can leave the failed solves of a
    batch out with `jnp.where`. A product with NaN would not allow that; `custom_linear_solve`
    serves here as a linear map with a transpose of our choosing.
    """
    if not is_moving(tangent):
        return tangent

    def forward(_: object, b: Array) -> Array:
        return jnp.where(solved, jnp.zeros_like(b), jnp.nan)

    def backward(_: object, b: Array) -> Array:
        return jnp.where(solved | (b == 0), jnp.zeros_like(b), jnp.nan)

    spread = jnp.broadcast_to(jnp.asarray(nudge, tangent.dtype), tangent.shape)
    return tangent + lax.custom_linear_solve(lambda b: b, spread, forward, backward)


def _zero_tangent(primal: Any) -> Any:
    if jnp.issubdtype(jax.typeof(primal).dtype, jnp.inexact):
        return jnp.zeros_like(primal)
    return np.zeros(jnp.shape(primal), jax.dtypes.float0)
