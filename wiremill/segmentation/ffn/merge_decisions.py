"""What flood filling has decided about contacts, in the form that agglomeration takes.

A verdict names one edge, and makes it count as very many of a given affinity. It thus outweighs
the rest of its contact, while the order of merges and the constraints work as they always do.
"""

from dataclasses import dataclass

import numpy as np

from wiremill.engine.stage import Table
from wiremill.segmentation.octree.leaf import Leaf
from wiremill.segmentation.weights import ONE
from wiremill.volumes.box import Triple
from wiremill.volumes.grid import Grid
from wiremill.volumes.layer import Layer
from wiremill.volumes.resample import read_voxels
from wiremill.volumes.rows import Rows, concatenate, take
from wiremill.volumes.tables import points, read_parquet

_EDGES = 1 << 24  # far more than a real contact has


def verdict_rows(
    voxels: np.ndarray, channels: np.ndarray, affinities: np.ndarray, supervoxels: Layer
) -> Rows:
    """The table of verdicts that give edges these `affinities`; NaN decides nothing.

    An edge leads from one of the (edge, 3) `voxels` to the one before it along its channel.
    """
    before = voxels - np.eye(3, dtype=int)[::-1][channels]
    a, b = np.sort([read_voxels(supervoxels, voxels), read_voxels(supervoxels, before)], 0)
    z, y, x = voxels.T
    return {"a": a, "b": b, "x": x, "y": y, "z": z, "channel": channels, "affinity": affinities}


def for_threshold(contacts: Rows, judged_at: float, threshold: float) -> Rows:
    """The same verdicts under another threshold: a join stays just above it, and 0 stays 0."""
    affinity = contacts["sum"] / (_EDGES * ONE)
    above = (affinity - judged_at) / max(1 - judged_at, 1e-9)
    moved = np.where(affinity > 0, threshold + (1 - threshold) * above.clip(0, 1), 0)
    return contacts | {"sum": (moved * ONE).astype(np.uint64) * np.uint64(_EDGES)}


@dataclass(frozen=True)
class Verdicts:
    """A table with a part for each chunk, which has the verdicts on that chunk's edges."""

    table: Table
    chunk: Triple

    def contacts(self, leaf: Leaf) -> Rows:
        """The verdicts on the edges of a leaf, as contacts."""
        parts = Grid(leaf.grid.bounds, self.chunk).touching(leaf.box)
        rows = concatenate(read_parquet(self.table.store, f"{part}.parquet") for part in parts)
        rows = take(rows, leaf.box.holds(points(rows)) & np.isfinite(rows["affinity"]))
        local, channels = points(rows) - leaf.box.start, rows["channel"]
        numbers = np.ravel_multi_index(tuple(local.T), leaf.box.shape)
        return {
            "a": rows["a"],
            "b": rows["b"],
            "sum": (rows["affinity"] * ONE).astype(np.uint64) * np.uint64(_EDGES),
            "count": np.full(len(local), _EDGES, np.uint64),
            "number": leaf.edge_numbers(numbers, channels.astype(np.uint64)),
        }
