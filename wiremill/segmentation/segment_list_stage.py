"""Take a segmentation into a run's folder, and list its segments."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from wiremill.engine.shuffle import SHUFFLE_SLOTS, Shuffle
from wiremill.engine.stage import Feed, Resource, Stage, Wave
from wiremill.errors import WiremillError
from wiremill.volumes.box import Triple
from wiremill.volumes.grid import Grid
from wiremill.volumes.id_shards import count_shards
from wiremill.volumes.layer import SHARD, Layer
from wiremill.volumes.rows import Rows, fold, take
from wiremill.volumes.tables import corner_columns, write_parquet

SEGMENTS = "segments.parquet"
_CHUNK = (64, 256, 256)
_ROWS_PER_CHUNK, _ROW_BYTES = 500, 64


@dataclass(frozen=True, kw_only=True)
class SegmentList(Stage):
    """Copy the given segmentation, and list its segments.

    Meshes, skeletons and pyramids sit inside a layer, and a given one is not ours to change.
    """

    name = "census"
    outputs: ClassVar[tuple[str, ...]] = ("segmentation", SEGMENTS)
    slots: ClassVar[Mapping[str, Resource]] = {"copy": "cpu", **SHUFFLE_SLOTS, "total": "cpu"}

    source: Feed

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.source.box, SHARD if self.output.sharded else _CHUNK)

    @cached_property
    def shuffle(self) -> Shuffle:
        rows, senders = _ROWS_PER_CHUNK * len(Grid(self.source.box, _CHUNK)), len(self.grid)
        buckets = count_shards(rows, 2e6)
        return Shuffle(self.scratch, "copy", senders, buckets, "id", _ROW_BYTES * rows / senders)

    def layers(self) -> list[Layer]:
        resolution = self.source.layer.resolution
        return [Layer.new(self.output / "segmentation", self.grid, resolution, "uint64")]

    def feed(self, layer: Layer) -> Feed:
        return replace(super().feed(layer), copy_of=self.source.content)

    def waves(self) -> list[Wave]:
        received = self.shuffle.receiver_bytes
        memory, seconds = 2e8 + 4 * received, 1e-6 * received / _ROW_BYTES
        return [
            Wave.over("copy", self.grid, self.copy, 60, 40),
            *self.shuffle.waves("total", self.total, memory, seconds),
        ]

    def copy(self, index: int) -> None:
        box = self.grid.box(index)
        labels, ids = self.source.layer.read_labels(box)
        if ids[0] < 0:
            raise WiremillError(f"{self.source.layer.store} has the negative id {ids[0]} in {box}")
        self.layers()[0].write_labels(box, labels, ids := ids.astype(np.uint64))
        self.shuffle.send(index, extents(labels, ids, box.start))

    def pieces(self, bucket: int) -> Rows:
        """The `extents` of a bucket's segments, in any number of rows for each."""
        return self.shuffle.receive(bucket)

    def total(self, index: int) -> None:
        ways = {"size": np.add, "start": np.minimum, "stop": np.maximum}
        rows = fold(self.pieces(index), ("id",), ways)
        corners = corner_columns(rows.pop("start"), rows.pop("stop"))
        write_parquet(self.output / SEGMENTS, f"{index}.parquet", rows | corners)


def extents(labels: np.ndarray, ids: np.ndarray, corner: Triple) -> Rows:
    """The `id`, `size` and z, y, x corners `start` and `stop` of each label, all in voxels.

    `labels` are (z, y, x), from the voxel `corner`, and index `ids`. Several may have one id.
    """
    import cc3d

    found = cc3d.statistics(labels, no_slice_conversion=True)
    corners = found["bounding_boxes"].astype(np.int64)
    rows = {"id": ids[: len(corners)], "size": found["voxel_counts"].astype(np.int64)}
    rows |= {"start": corners[:, ::2] + corner, "stop": corners[:, 1::2] + 1 + corner}
    return take(rows, (rows["id"] != 0) & (rows["size"] > 0))
