"""The words for each way that a solve can end."""

from jaxopt_course.core.status import Reason

_USE_64_BITS = (
    " This solve ran in float32. If precision is the obstacle, call "
    "jax.config.update('jax_enable_x64', True) at start-up and pass a float64 start."
)

_TEXT = {
    Reason.TOLERANCE_MET: "Converged: optimality {optimality:.3g} is within tol = {tol:.3g}.",
    Reason.ROUNDING_FLOOR: (
        "Converged as far as {dtype} allows, with optimality {optimality:.3g}."
    ),
    Reason.SINGULAR_FLOOR: (
        "Converged as far as {dtype} allows, with optimality {optimality:.3g}. The Hessian is "
        "singular to rounding, so x is not pinned down in some direction."
    ),
    Reason.AT_KINK: (
        "Converged at a kink, where a weighted mean of the gradients nearby is {optimality:.3g}."
    ),
    Reason.COST_SETTLED: (
        "Converged in cost: no move as long as x would lower it by more than a hundred-thousandth. "
        "Some unknowns have next to no effect, and are not pinned down."
    ),
    Reason.HALF_DIGITS: (
        "Converged: the KKT conditions hold to half the digits of {dtype}, with an error of "
        "{optimality:.3g}."
    ),
    Reason.OUT_OF_STEPS: (
        "Reached max_steps = {nit} with optimality {optimality:.3g}. Raise `max_steps`, "
        "start again from this `x`, or try another method."
    ),
    Reason.NO_PROGRESS: (
        "Stalled with optimality {optimality:.3g} at a point that could not be shown to be a "
        "minimum. The cost may have a kink, a jump or noise here (try method='nelder-mead'), "
        "or the steps may be too small to change it."
    ),
    Reason.NOT_RESCUED: (
        "Stopped with optimality {optimality:.3g} at a point that the quick test could not "
        "certify. The rescue may settle it: leave out rescue=False."
    ),
    Reason.TOLERANCE_TOO_TIGHT: (
        "Rounding in {dtype} stops progress at optimality {optimality:.3g}, short of "
        "tol = {tol:.3g}. Raise `tol` or leave it out."
    ),
    Reason.NOT_A_MINIMUM: (
        "Stopped at a saddle point or a maximum (optimality {optimality:.3g}), which this method "
        "could not leave. Use another start, or a method with a line search."
    ),
    Reason.PLATEAU: (
        "The cost stays at {fun:.6g} all around this point, so there is no telling whether it "
        "is a minimum. Start where the cost varies, and check that it depends smoothly on x."
    ),
    Reason.NO_EFFECT: (
        "Stalled on a plateau at cost {fun:.6g}, where {unknowns} no longer has any effect. Start "
        "nearer, or give it bounds that keep it where the cost depends on it."
    ),
    Reason.DIVERGED: (
        "The iterates ran away uphill, and `x` is the best of them (cost {fun:.6g}). Use a smaller "
        "step size or a line search."
    ),
    Reason.ILL_CONDITIONED: (
        "Stalled at cost {fun:.6g} in a valley too narrow for {dtype} to follow, where "
        "{unknowns} can change with next to no effect. Centre and scale the data or the unknowns, "
        "or start nearer."
    ),
    Reason.BAD_START: (
        "The start, or the cost ({fun:.6g}) or a derivative there, is not finite. Check the data "
        "for NaN, and start inside the cost's domain and away from points such as sqrt(0)."
    ),
    Reason.BAD_DERIVATIVE: (
        "The cost is {fun:.6g} at the start, but its derivative in {unknowns} is infinite or NaN, "
        "as that of sqrt is at zero. Start a little way from there."
    ),
    Reason.EDGE_OF_DOMAIN: (
        "Every step downhill from here (cost {fun:.6g}, optimality {optimality:.3g}) makes the "
        "cost or a derivative NaN or infinite. Change variables so that the cost is defined "
        "everywhere, for example x = exp(u) for a positive x."
    ),
    Reason.FALLS_FOREVER: (
        "The cost seems unbounded below: it fell to {fun:.6g} and was still falling. Check its "
        "sign, or start nearer to a local minimum."
    ),
    Reason.POLE: (
        "The cost seems to have a pole at `x`: it fell to {fun:.6g}, and falls as fast however "
        "closely it is looked at. Choose bounds that leave this point out."
    ),
    Reason.BY_CALLBACK: (
        "The callback stopped the solve at step {nit}, with optimality {optimality:.3g}. `x` is "
        "the best point so far."
    ),
    Reason.INTERRUPTED: (
        "Ctrl-C stopped the solve at step {nit}, with optimality {optimality:.3g}. `x` is the best "
        "point so far."
    ),
    Reason.OUT_OF_TIME: (
        "Reached `max_seconds` at step {nit}, with optimality {optimality:.3g}. `x` is the best "
        "point so far."
    ),
    Reason.EMPTY_BOX: "A lower bound is above its upper bound, or a bound is NaN.",
    Reason.LEAST_VIOLATION: (
        "The constraints cannot be met near `x`, where their violation has a local minimum. They "
        "may contradict each other. If they are not convex, another start may still meet them."
    ),
    Reason.NO_MULTIPLIERS: (
        "Stalled with an error of {optimality:.3g} in the KKT conditions. The cost or a constraint "
        "may have a kink here, or a constraint's gradient may vanish, as that of h(x)² does."
    ),
    Reason.PROVED_OPTIMAL: "Proved: no cost is more than {optimality:.3g} below {fun:.10g}.",
    Reason.UNCERTIFIED: (
        "The answer failed its check, with a relative error of {optimality:.3g}, and the program "
        "was not shown to be infeasible or unbounded. Try the other method, or rescale the data."
    ),
    Reason.NODES_LOST: (
        "Not proved optimal: the gap to `lower_bound` is {optimality:.3g} (infinite if no integer "
        "point was found). Some nodes had no room, or could not be solved. Pass "
        "method=jc.Simplex(max_open_nodes=...) for more room."
    ),
    Reason.BAD_COEFFICIENTS: "A cost, a matrix or a right-hand side holds NaN or infinity.",
    Reason.HAS_RAY: (
        "The cost falls without limit along a direction that no constraint blocks. Check its "
        "sign, and look for a missing bound."
    ),
    Reason.CONTRADICTION: "The constraints and bounds contradict each other.",
    Reason.NO_INTEGER_POINT: "No point with the required whole numbers meets the constraints.",
    Reason.NOT_CONVEX: (
        "`P` has a negative eigenvalue, so the program is not convex. For a local minimum, use "
        "`minimize` with `eq` and `ineq`."
    ),
    Reason.LOWEST_FOUND: (
        "A local minimum, and the lowest that the search found. That is not a proof that there is "
        "none lower. Without constraints, method='branch-and-bound' gives one."
    ),
    Reason.BEST_OF_GRID: (
        "The grid's lowest point. That is not a proof that none between is lower."
    ),
    Reason.GAP_REMAINS: (
        "Not proved: the gap to `lower_bound` is {optimality:.3g}. The room for boxes is full, or "
        "rounding or a pole keeps the gap open. Raise `tol`, or jc.BranchAndBound's `max_boxes`."
    ),
    Reason.NOWHERE_FINITE: "The cost was NaN or infinite at every point that was tried.",
    Reason.NOT_A_ROOT: (
        "Stalled where the largest residual is {optimality:.3g}, which is not a root. There may "
        "be none nearby. Try another start or, for one unknown, bounds with a change of sign."
    ),
    Reason.ASYMPTOTE: (
        "The function only tends to zero as x moves outward, so `x` is not a root. Start nearer "
        "to one."
    ),
    Reason.NOT_A_FIXED_POINT: (
        "The map still moves x by {optimality:.3g}, and the iterates have stopped converging. It "
        "may have no fixed point, or not contract. Try another start, or `root` on fun(x) - x."
    ),
    Reason.DRIFTS: (
        "x drifted outward until rounding hid the map's effect on it, so it is not a fixed point."
    ),
    Reason.WRONG_PATTERN: (
        "The sparse pattern lacks an entry that the derivatives have at `x`. Pass a `sparsity` "
        "with the entries of every branch. A call with sparsity='auto' outside jit and vmap "
        "detects the pattern again where it is wrong, and `minimize` also takes 'dense'."
    ),
    Reason.DISCONTINUITY: (
        "The sign changes at `x`, but the function has a pole or a jump there (its size is "
        "{optimality:.3g}) and not a root. Choose bounds that leave this point out."
    ),
    Reason.SAME_SIGN: (
        "The function has the same sign at both bounds. Choose bounds with opposite signs, or use "
        "method='newton' for a root that only touches zero."
    ),
    Reason.UNDEFINED_INSIDE: (
        "The function is NaN somewhere within the bounds. Choose bounds inside its domain."
    ),
    Reason.BAD_SYSTEM: (
        "`A`, `b`, `x0` or the preconditioner holds NaN or infinity, or a product overflowed."
    ),
    Reason.RESIDUAL_REMAINS: (
        "The residual stays at {optimality:.3g}. `A` is singular with `b` outside its range, or "
        "too ill-conditioned for {dtype}. Try a preconditioner, or pass a `tol`."
    ),
    Reason.NO_CURVATURE: (
        "Met a direction without positive curvature at residual {optimality:.3g}. `A` or the "
        "preconditioner is indefinite, or `A` is singular with `b` outside its range. Use "
        "jnp.linalg.solve, `root` or `least_squares`."
    ),
    Reason.NOT_SYMMETRIC: "`A` is not symmetric. Use jnp.linalg.solve, or `root` on A @ x - b.",
}
# This bit of a result's `_kinks` marks a traced function whose derivatives were differences.
BY_DIFFERENCES = 2**30
OF_DIFFERENCES = "JAX cannot differentiate the function, so its derivatives came from differences."
_STILL_RUNNING = "Not finished: optimality is {optimality:.3g} after {nit} steps."
# Beyond this many unknowns, neither Nelder-Mead nor the method for kinks is of any use.
MANY = 128
_STALLED_AMONG_MANY = (
    "No step that was tried lowers the cost from {fun:.6g} in {dtype}, and optimality is "
    "{optimality:.3g}. With {size:,} unknowns the point could not be shown to be a minimum. That "
    "is how the fit of a network usually ends: judge it by its cost, and on data that it has not "
    "seen."
)
_MAY_BE_A_KINK = {
    Reason.OUT_OF_STEPS,
    Reason.NO_PROGRESS,
    Reason.NO_MULTIPLIERS,
    Reason.LEAST_VIOLATION,
}
_IN_THE_COST = (
    " The cost has a kink from `{kinks}`. The default method of `minimize` takes kinks in up to "
    "128 unknowns, and `penalty=jc.L1(weight)` takes a sum of absolute values in any number."
)
_WITH_CONSTRAINTS = (
    " A kink from `{kinks}` is the likely cause, since this method needs smooth functions. The "
    "violation is {violation:.3g}. Write v = p - q with new unknowns p, q ≥ 0, and p + q for "
    "abs(v); or a new unknown t ≥ a, t ≥ b for max(a, b)."
)
_PRECISION_MAY_MATTER = {
    Reason.ILL_CONDITIONED,
    Reason.SINGULAR_FLOOR,
    Reason.OUT_OF_STEPS,
    Reason.NO_PROGRESS,
    Reason.TOLERANCE_TOO_TIGHT,
    Reason.PLATEAU,
    Reason.BAD_START,
    Reason.NOT_A_ROOT,
    Reason.NOT_A_FIXED_POINT,
    Reason.UNCERTIFIED,
    Reason.NO_MULTIPLIERS,
    Reason.RESIDUAL_REMAINS,
}


def explain(reason: Reason, dtype: str, unknowns: str, kinks: str, **numbers: float) -> str:
    """Why a solve stopped, and what to try. The numbers are those that the texts name."""
    text = _TEXT.get(reason, _STILL_RUNNING)
    if reason == Reason.NO_PROGRESS and numbers["size"] > MANY:
        # Of the advice on kinks, only the penalty for absolute values applies.
        text, kinks = _STALLED_AMONG_MANY, kinks if "abs" in kinks else ""
    if kinks and reason in _MAY_BE_A_KINK:
        text += _WITH_CONSTRAINTS if "violation" in numbers else _IN_THE_COST
    text = text.format(dtype=dtype, unknowns=unknowns, kinks=kinks, **numbers)
    return text + _USE_64_BITS if dtype == "float32" and reason in _PRECISION_MAY_MATTER else text
