"""Mehrotra's predictor-corrector method, on the homogeneous embedding of a program.

With every constraint written as Gx + s = h, two more unknowns τ and κ turn the conditions into

    Px + Gᵀz + qτ = 0,    Gx + s − hτ = 0,    κ + qᵀx + hᵀz + xᵀPx/τ = 0,    s·z = τκ = 0,

which always have a solution. If τ > 0, x/τ is the optimum. If κ > 0, z shows that the program is
infeasible, or x is a ray along which it is unbounded (Goulart and Chen give the quadratic case).
The predictor aims at s·z = 0. How far it gets sets the corrector's aim, s·z = σμ.

Far from the origin a quadratic cost is mostly a constant, whose rounding hides the duality gap.
Such a program is solved a second time, magnified around the first answer (iterative refinement).
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.method import State
from jaxopt_course.core.point import Point, largest_magnitude
from jaxopt_course.core.tolerances import COARSE, HALF_DIGITS, ITERATED, NEARBY
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.factors.augmented import System
from jaxopt_course.linalg.products import dot
from jaxopt_course.programming.method import Evidence, ProgramMethod
from jaxopt_course.programming.newton_system import Rows, factor, rows_times, weighted_rows
from jaxopt_course.programming.program import QuadraticProgram
from jaxopt_course.programming.scaled import Claim, Earlier, Scaled, progress

# A step goes this share of the way to the boundary.
TO_BOUNDARY = 0.99
# The method ends after so many steps that do not halve its error: before and after it is small.
PATIENCE, PATIENCE_AT_END = 60, 3
# The refinement gets so many more steps, to come down to the error of the first answer.
CATCHING_UP = 10


class Iterate(NamedTuple):
    x: Array
    z: Array
    s: Array
    tau: Array
    kappa: Array


class Path(NamedTuple):
    program: Scaled
    iterate: Iterate
    error: Array  # The least so far. The claim is from that iterate.
    idle: Array
    claim: Claim
    origin: Array  # The iterate is that of the program around this point,
    zoom: Array  # in units of this length. It is one until the refinement begins.

    @property
    def working(self) -> Scaled:
        program = self.program
        return program if program.P is None else program.around(self.origin, self.zoom)


@dataclass(frozen=True)
class PredictorCorrector(ProgramMethod[Path]):
    default_max_steps: ClassVar[int] = 300

    def state_for(self, program: Scaled, start: Point, earlier: Earlier | None) -> State[Path]:
        x, one = jnp.zeros_like(program.q), jnp.ones_like(start.value)
        claim = Claim(x, jnp.zeros_like(program.b), x, jnp.bool(False))
        path = Path(program, _first_iterate(program), jnp.inf * one, jnp.int32(0), claim, x, one)
        return State(progress(program, start, x, path.error), start.x, False, path)

    def readings_of(self, problem: QuadraticProgram, state: State[Path]) -> Evidence:
        return Evidence(state.memory.claim)

    def step(self, problem: QuadraticProgram, state: State[Path], trial: Point) -> State[Path]:
        path, eps, program = state.memory, problem.eps, state.memory.working
        new = _advance(problem.system, program, path.iterate)
        x = jnp.clip(new.x / new.tau, program.lower, program.upper)
        y = new.z[: len(program.b)] / new.tau
        error = program.error(x, y)
        is_proof = (new.kappa > new.tau) & (program.proves_infeasible(y) | program.is_ray(new.x))
        idle = jnp.where(error < path.error / 2, 0, path.idle + 1)
        least = jnp.nan_to_num(jnp.minimum(error, path.error), nan=jnp.inf)
        enough = jnp.where(_shows_active_rows(program, new), ITERATED(eps), eps)
        is_final = is_proof | (least <= enough) | ~jnp.isfinite(error)
        is_final |= idle >= jnp.where(least <= HALF_DIGITS(eps), PATIENCE_AT_END, PATIENCE)
        is_better = error < path.error
        if program.P is not None:
            x, y = path.origin + path.zoom * x, path.zoom * y
            is_proof &= path.zoom == 1  # The first answer has shown that there is a solution.
        claim = select(is_proof | is_better, Claim(x, y, new.x, is_final), path.claim)
        path = path._replace(
            iterate=new, error=least, idle=idle, claim=claim._replace(is_final=is_final)
        )
        if program.P is not None:
            path = _refined_if_far_out(path)
        return State(progress(path.program, state.point, x, error), state.trial, True, path)


def _first_iterate(program: Scaled) -> Iterate:
    """Every product s·z is one, and a distant bound starts with the slack that it has."""
    rows, one = Rows.of(program), jnp.ones((), program.q.dtype)
    s = jnp.where(rows.is_inequality, jnp.maximum(rows.h, 1), 0)
    return Iterate(jnp.zeros_like(program.q), jnp.where(rows.is_inequality, 1 / s, 0), s, one, one)


def _refined_if_far_out(path: Path) -> Path:
    """The refinement begins at a first answer whose slope is a small remainder of its terms.

    With no inequality close by, that is only a minimum inside them, and is already accurate.
    """
    program, claim, now, eps = path.program, path.claim, path.iterate, path.program.eps
    slope, terms = program.q + program.curve(claim.x), largest_magnitude(program.q)
    zoom = jnp.maximum(largest_magnitude(slope), HALF_DIGITS(eps) * terms)
    is_close = Rows.of(program).is_inequality & (now.s < COARSE(eps) * now.tau)
    refines = claim.is_final & (path.zoom == 1) & (path.error <= HALF_DIGITS(eps))
    refines &= (zoom < NEARBY(eps) * terms) & jnp.any(is_close)

    def refined() -> Path:
        around = program.around(claim.x, zoom)
        error = around.error(jnp.zeros_like(claim.x), claim.y / zoom)
        going_on = claim._replace(is_final=jnp.bool(False))
        idle = jnp.int32(-CATCHING_UP)
        return Path(program, _first_iterate(around), error, idle, going_on, claim.x, zoom)

    return select(refines, refined(), path)


def _shows_active_rows(program: Scaled, now: Iterate) -> Array:
    """Whether each row's slack is far below its multiplier, or far above it."""
    is_clear = jnp.minimum(now.s, now.z) <= NEARBY(program.eps) * jnp.maximum(now.s, now.z)
    return jnp.all(is_clear | ~Rows.of(program).is_inequality)


def _advance(system: System | None, program: Scaled, now: Iterate) -> Iterate:
    (h, exists, is_inequality), (x, z, s, tau, kappa) = Rows.of(program), now
    curve, safe_z = program.curve(x), jnp.where(is_inequality, z, 1)
    dual = curve + weighted_rows(program, z) + tau * program.q
    primal = jnp.where(exists, rows_times(program, x) + s - tau * h, 0)
    gap = kappa + dot(program.q + curve / tau, x) + dot(h, z)
    mu = (dot(s, z) + tau * kappa) / (jnp.sum(is_inequality) + 1)

    solve, slope = factor(system, program, s / safe_z, exists), program.q + 2 * curve / tau
    x_per_tau, z_per_tau = solve(-program.q, h)
    pivot = kappa / tau + dot(curve, x) / tau**2 - dot(slope, x_per_tau) - dot(h, z_per_tau)

    def newton(share: Array | float, excess: Array, last_excess: Array) -> Iterate:
        """The step that removes this share of the residuals, and these amounts from s·z and τκ."""
        excess = jnp.where(is_inequality, excess, 0)
        dx, dz = solve(-share * dual, excess / safe_z - share * primal)
        dtau = (share * gap - last_excess / tau + dot(slope, dx) + dot(h, dz)) / pivot
        dx, dz = dx + dtau * x_per_tau, dz + dtau * z_per_tau
        return Iterate(
            dx, dz, -(excess + s * dz) / safe_z, dtau, -(last_excess + kappa * dtau) / tau
        )

    def to_boundary(step: Iterate, share: float) -> Array:
        rates = jnp.where(is_inequality, -jnp.minimum(step.s / s, step.z / z), 0)
        fastest = jnp.maximum(jnp.max(rates), -jnp.minimum(step.tau / tau, step.kappa / kappa))
        return share / jnp.maximum(fastest, share)

    predictor = newton(1, s * z, tau * kappa)
    sigma = (1 - to_boundary(predictor, 1)) ** 3
    step = newton(
        1 - sigma,
        s * z + predictor.s * predictor.z - sigma * mu,
        tau * kappa + predictor.tau * predictor.kappa - sigma * mu,
    )
    size = to_boundary(step, TO_BOUNDARY)
    return jax.tree.map(lambda value, change: value + size * change, now, step)
