"""Large constrained problems after the COPS set (Dolan, Moré and Munson), by the trapezoid rule.

Each is written once for JAX and for CasADi: `xp` is either module, and every unknown is a vector.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Unknowns = dict[str, Any]


class Problem(NamedTuple):
    start: Unknowns
    bounds: dict[str, tuple[Any, Any]]
    cost: Callable[[Any, Unknowns], Any]
    eq: Callable[[Any, Unknowns], list[Any]]


def defects(v: Unknowns, rates: Unknowns, step: Any) -> list[Any]:
    return [v[k][1:] - v[k][:-1] - step / 2 * (rate[1:] + rate[:-1]) for k, rate in rates.items()]


def ends(v: Unknowns, first: dict[str, float], last: dict[str, float]) -> list[Any]:
    return [v[k][0] - a for k, a in first.items()] + [v[k][-1] - b for k, b in last.items()]


def total(xp: Any, terms: Any) -> Any:
    return xp.sum1(terms) if hasattr(xp, "sum1") else xp.sum(terms)


def rocket(unknowns: int) -> Problem:
    """Goddard's rocket climbs as high as it can, in a free time. Its thrust has a singular arc."""
    points = unknowns // 4
    t = np.linspace(0, 1, points)

    def eq(xp: Any, v: Unknowns) -> list[Any]:
        drag = 310 * v["v"] ** 2 * xp.exp(-500 * (v["h"] - 1))
        rates = {"h": v["v"], "v": (v["u"] - drag) / v["m"] - v["h"] ** -2, "m": -2 * v["u"]}
        return defects(v, rates, v["T"] / (points - 1)) + ends(
            v, {"h": 1, "v": 0, "m": 1}, {"m": 0.6}
        )

    start = {"h": 1 + 0 * t, "v": t * (1 - t), "m": 1 - 0.4 * t, "u": 1.75 + 0 * t, "T": np.ones(1)}
    bounds = {"h": (1, None), "v": (0, None), "m": (0.6, 1), "u": (0, 3.5), "T": (0, None)}
    return Problem(start, bounds, lambda xp, v: -v["h"][-1], eq)


def robot_arm(unknowns: int) -> Problem:
    """An arm of length 5 slides and turns from rest to rest, in the least time."""
    points = unknowns // 9
    t = np.linspace(0, 1, points)

    def eq(xp: Any, v: Unknowns) -> list[Any]:
        inertia = ((5 - v["r"]) ** 3 + v["r"] ** 3) / 3
        rates = {"r": v["dr"], "a": v["da"], "b": v["db"], "dr": v["ur"] / 5}
        rates |= {"da": v["ua"] / (inertia * xp.sin(v["b"]) ** 2), "db": v["ub"] / inertia}
        rest = {"r": 4.5, "b": np.pi / 4, "dr": 0, "da": 0, "db": 0}
        return defects(v, rates, v["T"] / (points - 1)) + ends(
            v, rest | {"a": 0}, rest | {"a": 2 * np.pi / 3}
        )

    start = dict.fromkeys(["dr", "db", "ur", "ua", "ub"], 0 * t) | {"T": np.ones(1)}
    start |= {
        "r": 4.5 + 0 * t,
        "a": 2 * np.pi / 3 * t**2,
        "da": 4 * np.pi / 3 * t,
        "b": np.pi / 4 + 0 * t,
    }
    bounds = dict.fromkeys(["ur", "ua", "ub"], (-1, 1)) | {"T": (0, None)}
    bounds |= {"r": (0, 5), "a": (-np.pi, np.pi), "b": (0, np.pi)}
    return Problem(start, bounds, lambda xp, v: v["T"][0], eq)


def catalyst(unknowns: int) -> Problem:
    """Two catalysts are mixed along a reactor, for the most product. The mix has a singular arc."""
    points = unknowns // 3

    def eq(xp: Any, v: Unknowns) -> list[Any]:
        flow = v["u"] * (10 * v["b"] - v["a"])
        rates = {"a": flow, "b": -flow - (1 - v["u"]) * v["b"]}
        return defects(v, rates, 1 / (points - 1)) + ends(v, {"a": 1, "b": 0}, {})

    start = {"a": np.ones(points), "b": np.zeros(points), "u": np.zeros(points)}
    return Problem(start, {"u": (0, 1)}, lambda xp, v: v["a"][-1] + v["b"][-1] - 1, eq)


def chain(unknowns: int) -> Problem:
    """A chain of length 4 hangs between heights 1 and 3. That length is a sum over all slopes."""
    points = unknowns // 2
    t = np.linspace(0, 1, points)

    def integral(xp: Any, values: Any) -> Any:
        return total(xp, values[1:] + values[:-1]) / (2 * points - 2)

    def eq(xp: Any, v: Unknowns) -> list[Any]:
        length = integral(xp, xp.sqrt(1 + v["u"] ** 2))
        return [
            *defects(v, {"y": v["u"]}, 1 / (points - 1)),
            *ends(v, {"y": 1}, {"y": 3}),
            length - 4,
        ]

    start = {"y": 8 * t * (t / 2 - 0.25) + 1, "u": 8 * (t - 0.25)}
    return Problem(start, {}, lambda xp, v: integral(xp, v["y"] * xp.sqrt(1 + v["u"] ** 2)), eq)


def oscillator(unknowns: int) -> Problem:
    """Van der Pol's oscillator is brought to rest by a bounded force, above a least speed."""
    points = unknowns // 3

    def eq(xp: Any, v: Unknowns) -> list[Any]:
        rates = {"y": v["v"], "v": (1 - v["y"] ** 2) * v["v"] - v["y"] + v["u"]}
        return defects(v, rates, 10 / (points - 1)) + ends(v, {"y": 1, "v": 0}, {})

    def cost(xp: Any, v: Unknowns) -> Any:
        return total(xp, v["y"] ** 2 + v["v"] ** 2 + v["u"] ** 2) * 10 / points

    return Problem(
        dict.fromkeys("yvu", np.zeros(points)), {"u": (-1, 1), "v": (-0.25, None)}, cost, eq
    )


def surface(unknowns: int) -> Problem:
    """A minimal surface lies over a square obstacle, with parabolas for two of its edges."""
    side = int(unknowns**0.5)
    x, y = np.indices((side, side)).reshape(2, -1) / (side - 1)
    start, is_edge = 1 - (2 * x - 1) ** 2, (x % 1 == 0) | (y % 1 == 0)
    floor = 1.0 * (np.maximum(abs(x - 0.5), abs(y - 0.5)) <= 0.25)
    cell = np.flatnonzero((x < 1) & (y < 1))

    def cost(xp: Any, v: Unknowns) -> Any:
        a, b, c, d = (v["z"][cell + k] * (side - 1) for k in (0, 1, side, side + 1))
        halves = xp.sqrt(1 + (b - a) ** 2 + (c - a) ** 2) + xp.sqrt(1 + (b - d) ** 2 + (c - d) ** 2)
        return total(xp, halves) / (2 * len(cell))

    bounds = {"z": (np.where(is_edge, start, floor), np.where(is_edge, start, np.inf))}
    return Problem({"z": start}, bounds, cost, lambda xp, v: [])


PROBLEMS = {f.__name__: f for f in (rocket, robot_arm, catalyst, chain, oscillator, surface)}
