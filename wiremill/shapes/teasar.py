"""Skeletons of labels, by TEASAR (Sato et al. 2000).

A skeleton has (node, 3) `voxels` as z, y, x, a `radius` in nm for each, and (edge, 2) `edges`.
Paths are traced on a sample of the voxels, which is many times faster but can break a thin neck.
What is connected is decided on all voxels, and broken paths are bridged.
"""

from collections import defaultdict
from collections.abc import Iterator

import cc3d
import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from wiremill.shapes.settings import SkeletonSettings
from wiremill.volumes.box import Resolution, Triple
from wiremill.volumes.rows import Rows, components, fold

_AT_FACE = 100  # nm; a neurite that ends so near to a face goes on beyond it


def trace(
    labels: np.ndarray,
    start: Triple,
    shared: list[tuple[int, int]],
    resolution: Resolution,
    settings: SkeletonSettings,
) -> Iterator[tuple[int, Rows]]:
    """The skeleton of each of the (z, y, x) `labels`, whose corner is the voxel `start`.

    `shared` are the planes, by axis and index, that other chunks have. Both chunks put a node on
    the same voxel of each profile in such a plane, so they join there.
    """
    import kimimaro

    pieces = cc3d.connected_components(labels, connectivity=26, out_dtype=np.uint32)
    stride = np.maximum(settings.voxel // np.array(resolution), 1).astype(int)
    first = -np.array(start) % stride
    sample = pieces[tuple(slice(a, None, n) for a, n in zip(first, stride, strict=True))]
    teasar = kimimaro.intake.DEFAULT_TEASAR_PARAMS | {
        "scale": settings.scale,
        "const": settings.const,
    }
    step = (stride * resolution)[::-1]
    traced = {}
    if sample.size:  # kimimaro needs three dimensions
        sample = np.pad(sample, [(0, int(side == 1)) for side in sample.shape])
        traced = kimimaro.skeletonize(sample.T, teasar, step, dust_threshold=0, progress=False)

    anchors = defaultdict(list)
    for axis, index in shared:
        for voxel in np.insert(_middles(labels.take(index, axis)), axis, index, 1):
            anchors[pieces[tuple(voxel)]].append(voxel)
    any_voxel = np.zeros(pieces.max() + 1, np.int64)  # of each piece
    any_voxel[pieces.ravel()] = np.arange(pieces.size)
    found = defaultdict[int, list[Rows]](list)
    for piece, voxel in enumerate(np.transpose(np.unravel_index(any_voxel[1:], pieces.shape)), 1):
        voxels, radius, edges = np.zeros((0, 3), int), np.zeros(0), np.zeros((0, 2), int)
        if (paths := traced.get(piece)) is not None:
            voxels = np.rint(paths.vertices / step).astype(int)[:, ::-1] * stride + first
            radius, edges = paths.radii, paths.edges
        voxels = np.vstack([voxels, *(anchors[piece] or ([] if len(voxels) else [voxel]))])
        edges, radius = bridged(voxels * resolution, edges, radius, min(resolution))
        radius = radius.astype(np.float32)
        tree: Rows = {"voxels": voxels + start, "radius": radius, "edges": edges}
        found[int(labels[tuple(voxel)])].append(tree)
    return ((label, _together(parts)) for label, parts in sorted(found.items()))


def endpoints(labels: np.ndarray, resolution: Resolution) -> list[tuple[int, np.ndarray]]:
    """The label and the z, y, x voxel of each skeleton's end in the (z, y, x) `labels`.

    Ends at the array's faces are left out. `resolution` is in nm.
    """
    found, room = [], np.ceil(_AT_FACE / np.array(resolution))
    for label, tree in trace(labels, (0, 0, 0), [], resolution, SkeletonSettings()):
        ends = tree["voxels"][np.bincount(tree["edges"].ravel(), minlength=len(tree["radius"])) < 2]
        found += [
            (label, end) for end in ends if ((end >= room) & (end < labels.shape - room)).all()
        ]
    return found


def join(pieces: list[Rows], resolution: Resolution) -> Rows:
    """One skeleton from its chunks' pieces, with a node for each voxel and without loops."""
    whole = _together(pieces)
    voxels, firsts, numbers = np.unique(whole["voxels"], True, True, axis=0)
    a, b = np.unique(np.sort(numbers.ravel()[whole["edges"]], 1), axis=0).T
    lengths = np.linalg.norm((voxels[a] - voxels[b]) * resolution, axis=1)
    graph = sparse.coo_array((lengths, (a, b)), (len(voxels),) * 2)
    edges = np.transpose(sparse.csgraph.minimum_spanning_tree(graph.tocsr()).nonzero())
    return {"voxels": voxels, "radius": whole["radius"][firsts], "edges": edges}


def _together(parts: list[Rows]) -> Rows:
    firsts = np.cumsum([0, *(len(part["voxels"]) for part in parts)])
    whole = {key: np.concatenate([part[key] for part in parts]) for key in ("voxels", "radius")}
    edges = [part["edges"] + first for part, first in zip(parts, firsts, strict=False)]
    return whole | {"edges": np.concatenate(edges)}


def _middles(plane: np.ndarray) -> np.ndarray:
    """For each connected profile in a plane, its pixel that is nearest to its centroid."""
    profiles = cc3d.connected_components(np.ascontiguousarray(plane), connectivity=8)
    pixels, owners = np.argwhere(profiles), profiles[profiles != 0]
    sums = np.stack([np.bincount(owners, along) for along in pixels.T], 1)
    away = np.square(pixels - sums[owners] / np.bincount(owners)[owners, None]).sum(1)
    order = np.argsort(away, kind="stable")
    return fold({"owner": owners[order], "pixel": pixels[order]}, ("owner",), {})["pixel"]


def bridged(
    places: np.ndarray, edges: np.ndarray, radius: np.ndarray, least: float
) -> tuple[np.ndarray, np.ndarray]:
    """Add to the (edge, 2) `edges` until they connect all (node, 3) `places`; and give all radii.

    The first places have a `radius`. The others take that of the nearest of those, or else `least`.
    """
    known, radii = len(radius), np.append(radius, np.full(len(places) - len(radius), least))
    if 0 < known < len(places):
        nearest = KDTree(places[:known]).query(places[known:])[1]
        edges = np.vstack([edges, np.column_stack([nearest, np.arange(known, len(places))])])
        radii[known:] = radius[nearest]
    groups = components(len(places), *edges.T)
    joined = groups == np.bincount(groups).argmax()
    while not joined.all():
        inside, outside = np.flatnonzero(joined), np.flatnonzero(~joined)
        gaps, nearest = KDTree(places[inside]).query(places[outside])
        edges = np.vstack([edges, [inside[nearest[gaps.argmin()]], outside[gaps.argmin()]]])
        joined |= groups == groups[edges[-1, 1]]
    return edges, radii
