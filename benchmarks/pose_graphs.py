"""Planar pose graphs: reading g2o text, and their residuals written the plain way."""

from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array


class Graph(NamedTuple):
    first: Any  # The pose that is held fixed.
    ends: Any  # The two poses of each edge.
    measured: Any
    roots: Any  # Each edge's information matrix is rootsᵀ·roots.


def load(path: Path) -> tuple[np.ndarray, Graph]:
    """The poses after the first, and the graph."""
    lines = [line.split() for line in path.read_text().splitlines() if line]
    poses = np.array([line[2:] for line in lines if line[0] == "VERTEX_SE2"], float)
    edges = np.array([line[1:] for line in lines if line[0] == "EDGE_SE2"], float)
    information = edges[:, 5:][:, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]]
    roots = np.linalg.cholesky(information).swapaxes(1, 2)
    return poses[1:], Graph(poses[0], edges[:, :2].astype(int), edges[:, 2:5], roots)


def repeated(poses: np.ndarray, graph: Graph, copies: int) -> tuple[np.ndarray, Graph]:
    """Several copies of a graph that share their first pose."""
    ends = [np.where(graph.ends > 0, graph.ends + k * len(poses), 0) for k in range(copies)]
    measured, roots = (np.concatenate([part] * copies) for part in graph[2:])
    return np.tile(poses, (copies, 1)), Graph(graph.first, np.concatenate(ends), measured, roots)


def relative(origin: Array, pose: Array) -> Array:
    dx, dy, turn = (pose - origin).T
    cos, sin = jnp.cos(origin[..., 2]), jnp.sin(origin[..., 2])
    return jnp.stack([cos * dx + sin * dy, cos * dy - sin * dx, turn], axis=-1)


def edge_errors(start: Array, end: Array, measured: Array, roots: Array) -> Array:
    dx, dy, turn = relative(measured, relative(start, end)).T
    error = jnp.stack([dx, dy, jnp.arctan2(jnp.sin(turn), jnp.cos(turn))], axis=-1)
    return jnp.einsum("...ij,...j->...i", roots, error)


def residuals(poses: Array, graph: Graph) -> Array:
    poses = jnp.vstack([graph.first, poses])
    return edge_errors(poses[graph.ends[:, 0]], poses[graph.ends[:, 1]], *graph[2:])


def assemble(blocks: np.ndarray, graph: Graph) -> scipy.sparse.csc_array:
    """The Jacobian from its 3 x 3 blocks, indexed by edge, end, residual and coordinate."""
    edge, end, residual, coordinate = np.indices(blocks.shape).reshape(4, -1)
    places = 3 * edge + residual, 3 * graph.ends[edge, end] + coordinate
    return scipy.sparse.csc_array((blocks.ravel(), places))[:, 3:]
