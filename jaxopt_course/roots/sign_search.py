"""Looking for a change of sign of a function of one unknown, at ever greater distances.

Three rays leave the start: up, down, and toward zero, near which a function often has features
far smaller than the start. They take turns, so the nearest change of sign tends to come first.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.problem import Problem
from jaxopt_course.linalg.magnitudes import typical_magnitudes

RAYS = 3
# Distances begin at this share of the size of the start, and grow by this factor.
NEAREST, GROWTH = 1 / 64, 2**0.25
# They end at this multiple of the size of the start, or of one if that is larger.
FARTHEST = 1e15


class Scan(NamedTuple):
    """Each ray's last sample that had a sign. The ray whose turn it is comes first."""

    x: Array
    sign: Array
    samples: Array  # How many have been taken.
    ends: Array  # Of the latest interval with a change of sign.
    has_change: Array


def begin_scan(x0: Array) -> Scan:
    x = jnp.tile(x0, RAYS)
    return Scan(x, jnp.zeros_like(x), jnp.int32(0), x[:2], jnp.bool(False))


def next_change(problem: Problem, x0: Array, scan: Scan) -> Scan:
    """Go on to the next change of sign, if there is one. Zeros and NaNs are passed over."""
    start, size = x0[0], typical_magnitudes(x0)[0]

    def distance(scan: Scan) -> Array:
        turn = (scan.samples // RAYS).astype(x0.dtype)
        return jnp.exp(jnp.log(size) + turn * jnp.log(GROWTH)) * NEAREST * jnp.sign(turn)

    def sample(scan: Scan) -> Scan:
        ray, away = scan.samples % RAYS, distance(scan)
        x = jnp.where(ray == 0, start + away, start - away)
        x = problem.project(jnp.where(ray == 2, start / (1 + away / size), x)[None])
        value = problem.output(x)
        has_sign = jnp.abs(value) > 0
        return Scan(
            jnp.append(scan.x[1:], jnp.where(has_sign, x, scan.x[0])),
            jnp.append(scan.sign[1:], jnp.where(has_sign, jnp.sign(value), scan.sign[0])),
            scan.samples + 1,
            jnp.append(jnp.minimum(x, scan.x[0]), jnp.maximum(x, scan.x[0])),
            jnp.sign(value[0]) * scan.sign[0] < 0,
        )

    def goes_on(scan: Scan) -> Array:
        return ~scan.has_change & (distance(scan) / FARTHEST < jnp.maximum(size, 1))

    return lax.while_loop(goes_on, sample, scan._replace(has_change=jnp.bool(False)))
