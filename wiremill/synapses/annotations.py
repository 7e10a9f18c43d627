"""Synapses as Neuroglancer's precomputed annotations: lines, related to both partners.

Each index is sharded. A synapse is filed under four keys: its id, each partner, and a cell of
space. Space has levels of ever smaller cells, and a view draws the coarse levels first.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from wiremill.synapses.table import SIDES
from wiremill.volumes.box import Box, Resolution, flip
from wiremill.volumes.id_shards import shard_of, sharding, write_shard
from wiremill.volumes.rows import Rows, group_starts, take
from wiremill.volumes.store import Store
from wiremill.volumes.tables import points

_LIMIT = 10_000  # synapses in a cell of space, roughly
_LINE = np.dtype([("pre", "<f4", 3), ("post", "<f4", 3), ("size", "<u4")])
_RELATED = np.dtype([("line", _LINE), *((s, [("count", "<u4"), ("id", "<u8")]) for s in SIDES)])
_LOTS = 1 << 30  # an id's hash is a lot among so many, which shuffles synapses reproducibly


@dataclass(frozen=True)
class Annotations:
    """The annotations of about `expected` synapses in `box`, whose voxels are `resolution` nm."""

    store: Store
    box: Box
    resolution: Resolution
    expected: float
    shards: int

    @cached_property
    def levels(self) -> list[np.ndarray]:
        """The x, y, z shape of each level's grid. Each halves the longest sides of the last."""
        extent, grids = np.array(flip(np.multiply(self.box.shape, self.resolution))), [np.ones(3)]
        while _LIMIT * sum(map(math.prod, grids)) < self.expected:
            cell = extent / grids[-1]
            grids.append(grids[-1] * np.where(cell > cell.max() / 2, 2, 1))
        return [grid.astype(int) for grid in grids]

    def info(self) -> dict[str, Any]:
        sharded, (z, y, x) = {"sharding": sharding(self.shards)}, self.resolution
        spatial = (
            {"key": f"spatial{level}", "grid_shape": grid.tolist(), "limit": _LIMIT, **sharded}
            | {"chunk_size": (flip(self.box.shape) / grid).tolist()}
            for level, grid in enumerate(self.levels)
        )
        return {
            "@type": "neuroglancer_annotations_v1",
            "dimensions": {"x": [x, "nm"], "y": [y, "nm"], "z": [z, "nm"]},
            "lower_bound": flip(self.box.start),
            "upper_bound": flip(self.box.stop),
            "annotation_type": "LINE",
            "properties": [{"id": "size", "type": "uint32", "description": "voxels"}],
            "relationships": [{"id": side, "key": side, **sharded} for side in SIDES],
            "by_id": {"key": "by_id", **sharded},
            "spatial": list(spatial),
        }

    def file(self, synapses: Rows) -> Rows:
        """Each synapse once for each `index` that it is in, with its `key` there."""
        lines = np.zeros(len(synapses["id"]), _RELATED)
        lines["line"]["size"] = synapses["size"].clip(0, np.iinfo("u4").max)
        for side in SIDES:
            lines["line"][side] = points(synapses, f"{side}_")[:, ::-1] + 0.5
            lines[side]["count"], lines[side]["id"] = 1, synapses[f"{side}_id"]
        level, cell = self._place(synapses)
        keys = synapses["id"], synapses["pre_id"], synapses["post_id"], cell
        indices = np.concatenate([np.repeat([0, 1, 2], len(lines)), 3 + level]).astype(np.uint8)
        copies = {"id": np.tile(synapses["id"], 4), "record": np.tile(lines, 4)}
        return {"key": np.concatenate(keys), "index": indices, **copies}

    def write(self, shard: int, filed: Rows) -> None:
        """Write one shard of every index, from the rows of `file` whose keys belong to it."""
        names = ["by_id", *SIDES, *(f"spatial{level}" for level in range(len(self.levels)))]
        for index, name in enumerate(names):
            rows = take(filed, filed["index"] == index)
            rows = take(rows, np.lexsort([rows["id"], shard_of(rows["id"], _LOTS), rows["key"]]))
            packed = _singly(rows) if name == "by_id" else _in_lists(rows)
            write_shard(self.store / name, shard, self.shards, *packed)

    def _place(self, synapses: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Each synapse's level, drawn by its id, and the Morton code of its cell there."""
        room = np.cumsum([_LIMIT * math.prod(grid) for grid in self.levels[:-1]])
        draws = shard_of(synapses["id"], _LOTS) / _LOTS * self.expected
        level = np.searchsorted(room, draws, "right")
        grids = np.array(self.levels)[level]
        cells = ((points(synapses) - self.box.start)[:, ::-1] * grids // flip(self.box.shape)).T
        code, filled = np.zeros((2, len(level)), np.int64)
        for bit in range(int(self.levels[-1].max()).bit_length() - 1):
            for along, side in zip(cells, grids.T, strict=True):
                code |= (along >> bit & 1) << filled
                filled += side > 1 << bit
        return level, code.astype(np.uint64)


def _singly(rows: Rows) -> tuple[np.ndarray, np.ndarray, bytes]:
    """The keys, each one's end in bytes, and the bytes of an index with one synapse to a key."""
    ends = np.arange(1, len(rows["key"]) + 1) * _RELATED.itemsize
    return rows["key"], ends, rows["record"].tobytes()


def _in_lists(rows: Rows) -> tuple[np.ndarray, np.ndarray, bytes]:
    """As `_singly`, with a list for each key: a count, that many lines, and then their ids."""
    starts, width = group_starts(rows["key"]), _LINE.itemsize // 4
    counts = np.diff(starts, append=len(rows["key"]))
    lengths = 2 + counts * (width + 2)
    firsts = lengths.cumsum() - lengths
    words = np.zeros(lengths.sum(), "<u4")
    words[firsts] = counts
    rank = np.arange(len(rows["key"])) - np.repeat(starts, counts)
    parts = (rows["record"]["line"], width, 2), (rows["id"], 2, 2 + counts * width)
    for values, size, skip in parts:
        places = np.repeat(firsts + skip, counts) + rank * size
        for word, column in enumerate(values.copy().view("<u4").reshape(-1, size).T):
            words[places + word] = column
    return rows["key"][starts], 4 * lengths.cumsum(), words.tobytes()
