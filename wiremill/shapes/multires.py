"""An object's mesh in Neuroglancer's multi-resolution format: an octree of Draco fragments."""

import struct

import DracoPy
import numpy as np
import zmesh

from wiremill.shapes.marching_cubes import cluster
from wiremill.volumes.box import Resolution, Triple, flip

FRAGMENT = 2048  # voxels along a fragment's side, at most; 16 bits then place a vertex to 1/32
_FEW_FACES = 20_000  # no coarser level is made of a mesh this light
Mesh = tuple[np.ndarray, np.ndarray]


def encode(
    vertices: np.ndarray, faces: np.ndarray, resolution: Resolution, bits: int
) -> tuple[bytes, bytes]:
    """A mesh's fragments, and its manifest, from (n, 3) `vertices` as x, y, z in voxels.

    With 10 `bits`, a step is half a voxel. Neighbours then differ by little, and compress well.
    """
    origin = np.floor(vertices.min(0)) - 1
    extent = np.ceil(vertices.max(0)) + 1 - origin
    shape = np.minimum(extent, FRAGMENT) if bits == 16 else np.full(3, ((1 << bits) - 1) / 2)
    levels = [(vertices - origin, faces)]
    while (shape * 2 ** (len(levels) - 1) < extent).any() or len(levels[-1][1]) > _FEW_FACES:
        levels.append(_coarser(*levels[-1], len(levels), np.array(flip(resolution)), extent))

    data, tables, counts, below = [], [], [], set[Triple]()
    for level, mesh in enumerate(levels):
        side = shape * 2**level
        fragments = _fragments(mesh, side, extent, level > 0)
        # A node must be listed, though empty, if any below it is.
        below = {(x >> 1, y >> 1, z >> 1) for x, y, z in below} | set(fragments)
        nodes = sorted(below, key=_z_order)
        drawn = [_draco(*fragments[n], n, side, bits) if n in fragments else b"" for n in nodes]
        tables.append(np.vstack([np.transpose(nodes), list(map(len, drawn))]).astype("<u4"))
        data += drawn
        counts.append(len(nodes))
    scales = [1, *(2 ** (level + 1) for level in range(1, len(levels)))]
    head = struct.pack("<6fI", *shape, *origin, len(levels))
    head += np.array([*scales, *[0] * 3 * len(levels)], "<f4").tobytes()
    manifest = [head, np.array(counts, "<u4").tobytes(), *(table.tobytes() for table in tables)]
    return b"".join(data), b"".join(manifest)


def _coarser(
    vertices: np.ndarray, faces: np.ndarray, level: int, voxel: np.ndarray, extent: np.ndarray
) -> Mesh:
    """The next level's mesh. Clustering is quick, but beyond level 1 would lose thin neurites."""
    if level == 1:
        cell = np.maximum(voxel.min() * 3, voxel) / voxel
        return cluster(vertices, faces, (vertices // cell).astype(np.int64))
    mesh = zmesh.Mesh(vertices * voxel / voxel.min(), faces)
    mesh = zmesh.simplify_fqmr(mesh, target_count=max(len(faces) // 4, 4), aggressiveness=9)
    return (mesh.vertices * voxel.min() / voxel).clip(0, extent), mesh.faces


def _fragments(mesh: Mesh, side: np.ndarray, extent: np.ndarray, halve: bool) -> dict[Triple, Mesh]:
    """Cut a mesh into the octree's nodes. With `halve`, no face crosses their eighths either."""
    split = 2 if halve else 1
    if (extent <= side / split).all():
        return {(0, 0, 0): mesh} if len(mesh[1]) else {}
    parts: dict[Triple, list[zmesh.Mesh]] = {}
    for (x, y, z), part in zmesh.chunk_mesh(zmesh.Mesh(*mesh), side / split, (0, 0, 0)).items():
        if len(part.faces):
            parts.setdefault((x // split, y // split, z // split), []).append(part)
    joined = {node: zmesh.Mesh.concatenate(*meshes) for node, meshes in parts.items()}
    return {node: (whole.vertices, whole.faces) for node, whole in joined.items()}


def _draco(
    vertices: np.ndarray, faces: np.ndarray, node: Triple, side: np.ndarray, bits: int
) -> bytes:
    top = (1 << bits) - 1
    points = np.rint((vertices / side - node) * top).clip(0, top).astype(np.uint32)
    options = {"quantization_range": top, "quantization_origin": (0, 0, 0)}
    return bytes(DracoPy.encode(points, faces, bits, compression_level=1, **options))


def _z_order(node: Triple) -> int:
    return sum((n >> bit & 1) << 3 * bit + axis for axis, n in enumerate(node) for bit in range(21))
