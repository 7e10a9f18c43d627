"""The supervoxels of a chunk and the contacts between them.

- Objects: `id`; `voxels`; `supervoxels`; `somata`; `classes` (voxels in each); the corners `start`
  and `stop` (z, y, x); and a reach, as in `octree.reach`.
- Contacts: ids `a` < `b`, with the `sum` of weights, the `count` and the lowest `number` of edges;
  and with learned agglomeration a `vote`, as in `learned.join_table`.
"""

import numpy as np

from wiremill.segmentation import weights
from wiremill.segmentation.annotations import CLASSES
from wiremill.segmentation.jit import kernel
from wiremill.segmentation.octree.leaf import CHANNELS, Leaf, face
from wiremill.segmentation.octree.reach import REACH_PARTS
from wiremill.segmentation.pairs import total_edges
from wiremill.volumes.rows import Rows, fold, take

CONTACT_PARTS = {"sum": np.add, "count": np.add, "number": np.minimum, "vote": np.maximum}
OBJECT_PARTS = {
    **dict.fromkeys(("voxels", "somata", "classes", "supervoxels"), np.add),
    "start": np.minimum,
    "stop": np.maximum,
    **REACH_PARTS,
}
_FAR = 1 << 30  # beyond every corner


def of_chunk(
    labels: np.ndarray,
    ids: np.ndarray,
    levels: np.ndarray,
    leaf: Leaf,
    classes: np.ndarray | None = None,
    somata: np.ndarray | None = None,
) -> tuple[Rows, Rows]:
    """Objects and contacts of the supervoxels `ids[labels]`. Only label 0 may be background.

    `labels` and the semantic `classes` are (z, y, x). The affinities' `levels` are (3, z, y, x).
    `somata` are (point, 3): z, y, x in the volume's voxels, all within the chunk.
    """
    voxels, start, stop = _measure(labels, len(ids))
    objects = {
        "id": ids,
        "voxels": voxels,
        "supervoxels": np.ones(len(ids), np.int64),
        "somata": np.zeros(len(ids), np.int64),
        "classes": np.zeros((len(ids), 0 if classes is None else len(CLASSES)), np.int64),
        "start": start + np.array(leaf.box.start, np.int32),
        "stop": stop + np.array(leaf.box.start, np.int32),
        **leaf.reach(start == 0, stop == labels.shape),
    }
    if classes is not None:
        _tally(labels, classes, objects["classes"])
    if somata is not None:
        np.add.at(objects["somata"], labels[tuple((somata - leaf.box.start).T)], 1)

    pairs = total_edges(labels, levels, voxels)
    totals = {"sum": pairs["sum"].copy(), "count": pairs["count"].copy()}
    totals["number"] = leaf.edge_numbers(*np.divmod(pairs["number"], np.uint64(3)))
    return take(objects, np.argsort(ids)[1:]), between(ids[pairs["a"]], ids[pairs["b"]]) | totals


def faces(labels: np.ndarray, ids: np.ndarray, levels: np.ndarray, leaf: Leaf) -> list[list[Rows]]:
    """For each channel, the ids and weights at the near face, and the ids at the far face."""

    def side(channel: int, position: int, exists: bool) -> Rows:
        keep = np.s_[:] if exists else np.s_[:0]
        edges = weights.to_weights(face(levels[channel], channel, 0)[keep].ravel())
        rows = {"id": ids[face(labels, channel, position)[keep].ravel()]}
        return rows if position else rows | {"weight": edges}

    near = [side(channel, 0, leaf.near_open(channel)) for channel in CHANNELS]
    return [near, [side(channel, -1, leaf.far_open(channel)) for channel in CHANNELS]]


def sew(near: Rows, far: Rows, leaf: Leaf, channel: int) -> Rows:
    """The contacts through the near face of `leaf`."""
    places = np.flatnonzero((near["id"] != far["id"]) & (near["id"] != 0) & (far["id"] != 0))
    edges = between(near["id"][places], far["id"][places]) | {
        "sum": near["weight"][places].astype(np.uint64),
        "count": np.ones(len(places), np.uint64),
        "number": leaf.near_edge_numbers(channel, places),
    }
    return fold(edges, ("a", "b"), CONTACT_PARTS)


def empty_objects(ids: np.ndarray, like: Rows) -> Rows:
    """Rows that add nothing to an object's totals or corners."""
    rows = {name: np.zeros((len(ids), *like[name].shape[1:]), like[name].dtype) for name in like}
    return rows | {"id": ids, "start": np.full((len(ids), 3), _FAR, np.int32)}


def between(a: np.ndarray, b: np.ndarray) -> Rows:
    return {"a": np.minimum(a, b), "b": np.maximum(a, b)}


def sides(contacts: Rows) -> np.ndarray:
    """The ids on both sides of `contacts`, (2, contact)."""
    return np.stack([contacts["a"], contacts["b"]])


@kernel
def _measure(labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each label's voxels and (label, 3) corners. By runs, it is ten times as fast as cc3d's."""
    depth, height, width = labels.shape
    voxels, ends = np.zeros(count, np.int64), np.empty(width + 1, np.uint32)
    start, stop = np.full((count, 3), _FAR, np.int32), np.zeros((count, 3), np.int32)
    for z in range(depth):
        for y in range(height):
            row, runs, x = labels[z, y], np.uint64(0), np.uint32(0)
            for after in range(1, width):
                ends[runs] = after
                runs += np.uint64(row[np.uint64(after)] != row[np.uint64(after - 1)])
            ends[runs] = width
            for end in ends[: runs + np.uint64(1)]:
                label = row[x]
                voxels[label] += end - x
                start[label, 0], stop[label, 0] = min(start[label, 0], z), z + 1
                start[label, 1] = min(start[label, 1], y)
                stop[label, 1] = max(stop[label, 1], y + 1)
                start[label, 2], stop[label, 2] = min(start[label, 2], x), max(stop[label, 2], end)
                x = end
    return voxels, start, stop


@kernel
def _tally(labels: np.ndarray, classes: np.ndarray, counts: np.ndarray) -> None:
    flat, kinds = labels.reshape(-1), classes.reshape(-1)
    for voxel in range(len(flat)):
        counts[flat[voxel], kinds[voxel]] += 1
