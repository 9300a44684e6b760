"""Bundle Adjustment in the Large: reading its text, and its residuals written the plain way."""

import bz2
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array


class Views(NamedTuple):
    camera: Any
    point: Any
    pixels: Any


def load(path: Path) -> tuple[tuple[np.ndarray, np.ndarray], Views]:
    """The cameras and the points, and the observations."""
    numbers = np.array(bz2.decompress(path.read_bytes()).split(), float)
    cameras, points, count = numbers[:3].astype(int)
    seen, *start = np.split(numbers[3:], [4 * count, 4 * count + 9 * cameras])
    seen = seen.reshape(count, 4)
    views = Views(seen[:, 0].astype(int), seen[:, 1].astype(int), seen[:, 2:])
    return (start[0].reshape(cameras, 9), start[1].reshape(points, 3)), views


def rotate(vectors: Any, turns: Any, xp: Any) -> Any:
    """Rodrigues' formula."""
    angle = xp.linalg.norm(turns, axis=1, keepdims=True)
    axis, cos = turns / angle, xp.cos(angle)
    along = xp.sum(axis * vectors, axis=1, keepdims=True) * axis
    return cos * vectors + xp.sin(angle) * xp.cross(axis, vectors) + (1 - cos) * along


def residuals(scene: tuple[Array, Array], views: Views, xp: Any = jnp) -> Array:
    cameras, points = scene[0][views.camera], scene[1][views.point]
    moved = rotate(points, cameras[:, :3], xp) + cameras[:, 3:6]
    flat = -moved[:, :2] / moved[:, 2:]
    square = xp.sum(flat**2, axis=1, keepdims=True)
    focal, first, second = (cameras[:, k : k + 1] for k in (6, 7, 8))
    return focal * (1 + first * square + second * square**2) * flat - views.pixels


def pattern(views: Views, cameras: int) -> scipy.sparse.csr_array:
    columns = np.c_[
        9 * views.camera[:, None] + np.arange(9),
        9 * cameras + 3 * views.point[:, None] + np.arange(3),
    ]
    columns = np.repeat(columns, 2, axis=0)
    rows = np.repeat(np.arange(len(columns)), 12)
    return scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns.ravel())))
