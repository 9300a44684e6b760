"""A closed loop of model predictive control, warm-started, beside OSQP and CasADi's Ipopt.

    python -m benchmarks.control

It needs the `control` extra. Each solver runs its own loop of 100 steps under the same
disturbances: this library in one `lax.scan`, and the others from Python, where only their calls
are timed. Each starts from its last solution and multipliers, which nobody shifts.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse

import jaxopt_course as jc
from benchmarks.report import print_setting, print_table
from jaxopt_course.comparing.timing import timed

STEPS, ROUNDS = 100, 5
# A loop gives its time in seconds, its inputs, its mean number of steps, and its failures.
Loop = Callable[[], tuple[float, np.ndarray, float, int]]


@dataclass(frozen=True)
class Plant:
    """The cost is the sum of the squared states, plus `effort` times that of the inputs."""

    advance: Callable[[Any, Any, Any], list[Any]]  # From a state, an input and a module of maths.
    first: np.ndarray
    state_limits: np.ndarray
    input_limits: np.ndarray
    effort: float
    noise: np.ndarray  # The size of the disturbance to each state.
    matrices: tuple[np.ndarray, np.ndarray] | None = None  # If it is linear.

    @property
    def disturbances(self) -> np.ndarray:
        return self.noise * np.random.default_rng(0).normal(size=(STEPS, len(self.first)))

    def limits(self, horizon: int) -> np.ndarray:
        """Of the unknowns, which are an input and the state that follows it for each stage."""
        return np.tile(np.r_[self.input_limits, self.state_limits], horizon)

    def weights(self, horizon: int) -> np.ndarray:
        return np.tile(np.r_[self.effort + 0 * self.input_limits, 1 + 0 * self.first], horizon)


def masses() -> Plant:
    """Three masses between springs, with a force on the first and the last (Wang and Boyd)."""
    slopes = np.zeros((8, 8))
    slopes[:3, 3:6], slopes[3:6, :3] = np.eye(3), scipy.linalg.toeplitz([-2, 1, 0])
    slopes[3, 6] = slopes[5, 7] = 1
    A, B = np.split(scipy.linalg.expm(0.1 * slopes)[:6], [6], axis=1)

    def advance(state: Any, force: Any, _: Any) -> list[Any]:
        following = A @ state + B @ force
        return [following[i] for i in range(6)]

    first, limits = np.array([1.5, -1, 0.5, 0, 0, 0]), np.r_[np.full(3, 2.0), np.full(3, np.inf)]
    return Plant(advance, first, limits, np.full(2, 0.5), 0.1, np.repeat([0, 0.01], 3), (A, B))


def pendulum() -> Plant:
    """It is to be held upright, with a limited torque and speed."""

    def advance(state: Any, torque: Any, maths: Any) -> list[Any]:
        speed = state[1] + 0.05 * (2 * maths.sin(state[0]) - 0.1 * state[1] + torque[0])
        return [state[0] + 0.05 * speed, speed]

    first, limits = np.array([1.2, 0]), np.array([np.inf, 0.6])
    return Plant(advance, first, limits, np.array([2.5]), 0.1, np.array([0, 0.01]))


def dynamics(plant: Plant, horizon: int) -> tuple[Any, np.ndarray]:
    """E and F, such that the unknowns z of a linear plant obey Ez = F times the state now."""
    assert plant.matrices
    (A, B), eye = plant.matrices, scipy.sparse.eye_array
    E = scipy.sparse.kron(eye(horizon), np.c_[-B, np.eye(len(A))], "csc")
    E += scipy.sparse.kron(eye(horizon, k=-1), np.c_[0 * B, -A], "csc")
    E.eliminate_zeros()
    return E, np.kron(np.eye(horizon, 1), A)


def by_quadprog(plant: Plant, horizon: int) -> Callable[..., jc.Result]:
    (E, F), limits = dynamics(plant, horizon), plant.limits(horizon)
    P, bounds = scipy.sparse.diags_array(plant.weights(horizon)), jc.Bounds(-limits, limits)
    return lambda state, last: jc.quadprog(
        P, np.zeros(len(limits)), A_eq=E, b_eq=F @ state, bounds=bounds, warm_start=last
    )


def by_condensed_quadprog(plant: Plant, horizon: int) -> Callable[..., jc.Result]:
    """The states are eliminated: they are G times the inputs, plus H times the state now."""
    (E, F), limits, weights = (
        dynamics(plant, horizon),
        *(f(horizon) for f in (plant.limits, plant.weights)),
    )
    is_input = np.tile(np.r_[plant.input_limits, 0 * plant.first] > 0, horizon)
    E = E.toarray()
    G, H = (np.linalg.solve(E[:, ~is_input], right) for right in (-E[:, is_input], F))
    P, is_limited = G.T @ G + np.diag(weights[is_input]), np.isfinite(limits[~is_input])
    rows, free = (np.r_[M[is_limited], -M[is_limited]] for M in (G, H))
    room, bounds = np.tile(limits[~is_input][is_limited], 2), limits[is_input]
    return lambda state, last: jc.quadprog(
        P,
        (G.T @ H) @ state,
        rows,
        room - free @ state,
        bounds=jc.Bounds(-bounds, bounds),
        warm_start=last,
    )


def by_minimize(plant: Plant, horizon: int) -> Callable[..., jc.Result]:
    limits, weights = plant.limits(horizon), plant.weights(horizon)

    def gaps(z: jax.Array, state: jax.Array) -> jax.Array:
        inputs, states = jnp.split(z.reshape(horizon, -1), [len(plant.input_limits)], axis=1)
        before = jnp.vstack([state, states[:-1]])
        return states - jnp.stack(plant.advance(before.T, inputs.T, jnp), axis=1)

    return lambda state, last: jc.minimize(
        lambda z, _: weights @ z**2 / 2,
        np.zeros(len(limits)),
        (state,),
        eq=gaps,
        bounds=jc.Bounds(-limits, limits),
        warm_start=last,
    )


def in_scan(plant: Plant, solve: Callable[..., jc.Result], is_warm: bool = True) -> Loop:
    def step(carry: tuple, disturbance: jax.Array) -> tuple[tuple, tuple]:
        state, last = carry
        plan = solve(state, last if is_warm else None)
        force = plan.x[: len(plant.input_limits)]
        following = jnp.stack(plant.advance(state, force, jnp)) + disturbance
        return (following, plan), (force, plan.nit, plan.success)

    first = jnp.asarray(plant.first), solve(plant.first, None)
    run = jax.jit(lambda first: jax.lax.scan(step, first, plant.disturbances)[1])
    inputs, steps, successes = map(np.asarray, run(first))
    return lambda: (timed(lambda: run(first)), inputs, steps.mean(), np.sum(~successes))


def from_python(plant: Plant, solve: Callable[[np.ndarray], tuple[np.ndarray, Any]]) -> Loop:
    """`solve` keeps its own last solution. It gives z, and a function for its steps and success."""

    def run() -> tuple[float, np.ndarray, float, int]:
        state, seconds, rows = plant.first, 0.0, []
        solve(state)
        for disturbance in plant.disturbances:
            began = time.perf_counter()
            z, report = solve(state)
            seconds += time.perf_counter() - began
            force = np.array(z).ravel()[: len(plant.input_limits)]
            rows.append((force, *report()))
            state = np.array(plant.advance(state, force, np)) + disturbance
        inputs, steps, successes = map(np.array, zip(*rows, strict=True))
        return seconds, inputs, steps.mean(), np.sum(~successes)

    return run


def osqp_loop(plant: Plant, horizon: int, tol: float) -> Loop:
    import osqp

    (E, F), limits = dynamics(plant, horizon), plant.limits(horizon)
    is_limited, solver = np.isfinite(limits), osqp.OSQP()
    rows = scipy.sparse.vstack([E, scipy.sparse.eye_array(len(limits)).tocsr()[is_limited]])
    P, rows = map(scipy.sparse.csc_matrix, (scipy.sparse.diags_array(plant.weights(horizon)), rows))
    lower, upper = (np.r_[F @ plant.first, sign * limits[is_limited]] for sign in (-1, 1))
    solver.setup(P, np.zeros(len(limits)), rows, lower, upper, eps_abs=tol, eps_rel=tol, verbose=0)

    def solve(state: np.ndarray) -> tuple[np.ndarray, Any]:
        lower[: len(F)] = upper[: len(F)] = F @ state
        solver.update(l=lower, u=upper)
        found = solver.solve(raise_error=False)
        return found.x, lambda: (found.info.iter, found.info.status == "solved")

    return from_python(plant, solve)


def ipopt_loop(plant: Plant, horizon: int) -> Loop:
    import casadi

    limits, width = plant.limits(horizon), len(plant.input_limits)
    z, now = casadi.SX.sym("z", len(limits)), casadi.SX.sym("now", len(plant.first))
    state, gaps = now, []
    for stage in casadi.vertsplit(z, width + len(plant.first)):
        gaps.append(stage[width:] - casadi.vertcat(*plant.advance(state, stage[:width], casadi)))
        state = stage[width:]
    cost = casadi.dot(plant.weights(horizon), z**2) / 2
    pushes = "bound_push", "mult_bound_push", "slack_bound_push"
    settings = {"print_level": 0, "sb": "yes", "warm_start_init_point": "yes", "mu_init": 1e-6}
    settings |= {f"warm_start_{push}": 1e-6 for push in pushes}
    problem = {"x": z, "p": now, "f": cost, "g": casadi.vertcat(*gaps)}
    solver = casadi.nlpsol("plan", "ipopt", problem, {"ipopt": settings, "print_time": False})
    given = {"lbx": casadi.DM(-limits), "ubx": casadi.DM(limits), "lbg": 0, "ubg": 0}

    def solve(state: np.ndarray) -> tuple[np.ndarray, Any]:
        found = solver(p=state, **given)
        given.update({f"{name}0": found[name] for name in ("x", "lam_x", "lam_g")})
        return found["x"], lambda: (solver.stats()["iter_count"], solver.stats()["success"])

    return from_python(plant, solve)


def loops_for(plant: Plant, horizon: int) -> dict[str, Loop]:
    solve = (by_quadprog if plant.matrices else by_minimize)(plant, horizon)
    loops = {"warm": in_scan(plant, solve), "cold": in_scan(plant, solve, is_warm=False)}
    if plant.matrices:
        loops["warm, condensed"] = in_scan(plant, by_condensed_quadprog(plant, horizon))
        loops |= {f"OSQP, tol {tol:g}": osqp_loop(plant, horizon, tol) for tol in (1e-3, 1e-8)}
    return loops | {"Ipopt": ipopt_loop(plant, horizon)}


def main() -> None:
    plants = {"masses": masses, "pendulum": pendulum}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", nargs="+", choices=plants, default=list(plants))
    parser.add_argument("--horizons", nargs="+", type=int, default=[15, 100])
    chosen = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_setting("osqp", "casadi")
    for name in chosen.plants:
        for horizon in chosen.horizons:
            loops = loops_for(plants[name](), horizon)
            rounds = [{label: loop() for label, loop in loops.items()} for _ in range(ROUNDS)]
            rows = []
            for label, (_, inputs, steps, failures) in rounds[0].items():
                milliseconds = 1e3 * min(found[label][0] for found in rounds) / STEPS
                error = np.abs(inputs - rounds[0]["cold"][1]).max()
                rows.append(
                    [label, f"{milliseconds:.3f}", f"{steps:.1f}", f"{error:.0e}", failures]
                )
            titles = "ms a solve", "Steps", "Inputs differ from cold by", "Failures"
            print_table([f"{name}, horizon {horizon}", *titles], rows)


if __name__ == "__main__":
    main()
