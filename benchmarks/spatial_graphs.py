"""Pose graphs in space: reading g2o text, and their residuals written the plain way.

A pose is a position and a quaternion (x, y, z, w) of any length, and no pose is held fixed. So the
Jacobian is singular along each quaternion, and along every rigid motion of the whole graph.
"""

from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

Pose = tuple[Array, Array]


class Graph(NamedTuple):
    ends: Any
    measured: Any
    roots: Any  # Each edge's information matrix is rootsᵀ·roots.


def load(path: Path) -> tuple[np.ndarray, Graph]:
    lines = [line.split() for line in path.read_text().splitlines() if line]
    poses = np.array([line[2:] for line in lines if line[0] == "VERTEX_SE3:QUAT"], float)
    edges = np.array([line[1:] for line in lines if line[0] == "EDGE_SE3:QUAT"], float)
    (rows, columns), information = np.triu_indices(6), np.zeros((len(edges), 6, 6))
    information[:, rows, columns] = information[:, columns, rows] = edges[:, 9:]
    roots = np.linalg.cholesky(information).swapaxes(1, 2)
    return poses, Graph(edges[:, :2].astype(int), edges[:, 2:9], roots)


def split(poses: Array) -> Pose:
    return poses[:, :3], poses[:, 3:] / jnp.linalg.norm(poses[:, 3:], axis=1, keepdims=True)


def relative(origin: Pose, pose: Pose) -> Pose:
    v, w, u, s = -origin[1][:, :3], origin[1][:, 3:], pose[1][:, :3], pose[1][:, 3:]
    shift = pose[0] - origin[0]
    turn = jnp.hstack([w * u + s * v + jnp.cross(v, u), w * s - jnp.sum(v * u, 1, keepdims=True)])
    return shift + 2 * jnp.cross(v, jnp.cross(v, shift) + w * shift), turn


def logarithm(pose: Pose) -> Array:
    """The twist that leads to the pose: its translation, and then its rotation."""
    shift, v, w = pose[0], pose[1][:, :3], pose[1][:, 3:]
    sine = jnp.sqrt(jnp.sum(v**2, axis=1, keepdims=True) + 1e-12)
    half = jnp.arctan(sine / w)
    turn = 2 * half / sine * v
    bend = (1 - half * w / sine) / (2 * half) ** 2
    across = jnp.cross(turn, shift)
    return jnp.hstack([shift - across / 2 + bend * jnp.cross(turn, across), turn])


def residuals(poses: Array, graph: Graph) -> Array:
    between = relative(split(poses[graph.ends[:, 0]]), split(poses[graph.ends[:, 1]]))
    return jnp.einsum(
        "eij,ej->ei", graph.roots, logarithm(relative(split(graph.measured), between))
    )
