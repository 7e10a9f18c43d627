"""Surfaces of labels. Vertices are x, y, z, and voxel `v` spans `v` to `v + 1`."""

from collections.abc import Iterator

import numpy as np
import zmesh

from wiremill.volumes.box import Resolution, Triple, flip
from wiremill.volumes.rows import Rows, group_starts

_GRAIN = 8  # pieces hold vertices as whole eighths of a voxel, so that they match exactly


def surfaces(
    labels: np.ndarray, start: Triple, resolution: Resolution, max_error: float
) -> Iterator[tuple[int, Rows]]:
    """Each label's surface between the voxel centres of (z, y, x) `labels`, by marching cubes.

    Their corner is at the voxel `start`. Simplifying moves a surface by at most `max_error` nm. A
    piece has (vertex, 3) `vertices` from its `corner`, both in eighths of a voxel, and (face, 3)
    `faces`.
    """
    mesher = zmesh.Mesher(flip(resolution))
    mesher.mesh(labels.T)
    for label in sorted(mesher.ids()):
        mesh = mesher.get(label, reduction_factor=100 if max_error else 0, max_error=max_error)
        mesher.erase(label)
        vertices = np.rint((mesh.vertices / flip(resolution) + 0.5) * _GRAIN).astype(np.int32)
        corner = np.array(flip(start), np.int64) * _GRAIN
        yield label, {"corner": corner, "vertices": vertices, "faces": mesh.faces}


def weld(pieces: list[Rows]) -> tuple[np.ndarray, np.ndarray]:
    """One mesh from an object's pieces: (vertex, 3) vertices in voxels, and (face, 3) faces."""
    firsts = np.cumsum([0, *(len(piece["vertices"]) for piece in pieces)])
    vertices = np.concatenate([piece["vertices"] + piece["corner"] for piece in pieces])
    faces = np.concatenate([piece["faces"] + n for piece, n in zip(pieces, firsts, strict=False)])
    if len(pieces) > 1:
        vertices, faces = cluster(vertices, faces, vertices)
    return vertices / _GRAIN, faces


def specks(voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vertices and the faces of a surface around each of the (voxel, zyx) `voxels`."""
    ((_, one),) = surfaces(np.pad([[[np.uint8(1)]]], 1), (-1, -1, -1), (1, 1, 1), 0)
    return weld([one | {"corner": one["corner"] + voxel[::-1] * _GRAIN} for voxel in voxels])


def cluster(
    vertices: np.ndarray, faces: np.ndarray, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Simplify a mesh: the vertices that share a row of `cells` become their mean.

    `vertices` and `cells` are (n, 3), and `faces` are (m, 3) indices of vertices.
    """
    cells = cells - cells.min(0)
    small = cells.max() < 1 << 21
    keys = [cells @ (1 << 42, 1 << 21, 1)] if small else list(cells.T)
    order = np.argsort(keys[0]) if small else np.lexsort(keys)
    starts = group_starts(*(key[order] for key in keys))
    counts, numbers = np.diff(starts, append=len(order)), np.empty(len(order), np.uint32)
    numbers[order] = np.repeat(np.arange(len(starts)), counts)
    a, b, c = (faces := numbers[faces]).T
    means = np.add.reduceat(vertices[order], starts) / counts[:, None]
    return means, faces[(a != b) & (b != c) & (a != c)]
