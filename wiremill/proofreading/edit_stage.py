"""A new segmentation from an earlier run's, by edits on its supervoxel graph."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import ClassVar

import numpy as np

from wiremill.engine.stage import Feed, Stage, Table, Wave
from wiremill.proofreading.divisions import Supervoxels, first_voxels
from wiremill.proofreading.edits import EDITS, Edit, divisions_of, edits_csv
from wiremill.proofreading.graph import Graph, with_weights
from wiremill.proofreading.renaming import RENAMED, Renaming
from wiremill.segmentation.segment_list_stage import SEGMENTS, SegmentList, extents
from wiremill.volumes.box import Box
from wiremill.volumes.layer import Layer
from wiremill.volumes.resample import read_voxels
from wiremill.volumes.rows import Rows, concatenate, take
from wiremill.volumes.shards import shard_of
from wiremill.volumes.store import Store
from wiremill.volumes.tables import points, read_parts, write_parquet


@dataclass(frozen=True, kw_only=True)
class Editing(SegmentList):
    """`source` is the earlier segmentation. Only the edited segments' graphs are ever held, and a
    chunk without any of them is copied as it is stored."""

    name = "edit"
    outputs = ("segmentation", SEGMENTS, EDITS, RENAMED, "supervoxels")
    slots: ClassVar = {"members": "cpu", "graph": "highmem", **SegmentList.slots}
    fact_names = "source supervoxels contacts edits"

    supervoxels: Feed
    contacts: Table
    edits: tuple[Edit, ...]

    @cached_property
    def divided(self) -> Supervoxels:
        return Supervoxels(self.supervoxels.layer, divisions_of(self.edits))

    @cached_property
    def renaming(self) -> Renaming:
        return Renaming(self.output, self.fingerprint, self.divided.divisions)

    def owned(self) -> tuple[str, ...]:
        """It has supervoxels of its own only if it divides some."""
        return self.outputs if self.divided.divisions else self.outputs[:-1]

    def layers(self) -> list[Layer]:
        names = (name for name in self.owned() if name in ("segmentation", "supervoxels"))
        resolution = self.source.layer.resolution
        return [Layer.new(self.output / name, self.grid, resolution, "uint64") for name in names]

    def feed(self, layer: Layer) -> Feed:
        """Unlike its parent's, this segmentation is no copy."""
        return Stage.feed(self, layer)

    def waves(self) -> list[Wave]:
        return [
            Wave.over("members", self.grid, self.find_members, 30, 15),
            Wave("graph", 1, self.rewire, 5e8, 1 + 0.01 * self.contacts.parts),
            *super().waves(),
        ]

    def find_members(self, index: int) -> None:
        """List the chunk's supervoxels that are in an edited segment."""
        found = [dict.fromkeys(("id", "segment"), np.zeros(1, np.uint64))]
        for box in filter(self._is_edited, self._chunks(index)):
            labels, ids = self.supervoxels.layer.read_labels(box)
            rows = {"id": ids, "segment": self._segments(box, labels, ids)}
            found.append(take(rows, np.isin(rows["segment"], _edited(self))))
        self.scratch.put_arrays(f"members/{index}", concatenate(found))

    def rewire(self, index: int) -> None:
        members = concatenate(
            self.scratch.get_arrays(f"members/{n}") for n in range(len(self.grid))
        )
        ids, firsts = np.unique(members["id"], return_index=True)
        segments = np.searchsorted(ids, members["segment"][firsts])

        def within_segments(rows: Rows) -> Rows:
            rows = take(rows, np.isin(rows["a"], ids) & np.isin(rows["b"], ids))
            a, b = (np.searchsorted(ids, rows[end]) for end in "ab")
            nodes = {"a": a, "b": b, "weight": rows["weight_sum"].astype(np.int64) + 1}
            return take(nodes, segments[a] == segments[b])

        parts = read_parts(self.contacts.store, ["a", "b", "weight_sum"])
        contacts = concatenate(map(within_segments, parts))
        graph = Graph(ids, segments, lambda: contacts)
        graph.apply(with_weights(self.edits, self.contacts.store))
        ids = np.sort(graph.ids[graph.ids != 0])
        write_parquet(self.output, RENAMED, {"id": ids, "to": graph.cells_of(ids)})
        self.output.put(EDITS, edits_csv(self.edits))

    def copy(self, index: int) -> None:
        segmentation, *supervoxels = self.layers()
        found = [extents(np.zeros((1, 1, 1), np.uint32), np.zeros(1, np.uint64), (0, 0, 0))]
        for box in self._chunks(index):
            if self._is_edited(box):
                labels, ids = self.divided.read_labels(box)
                cells = self.renaming.segments(ids, self._segments(box, labels, ids))
                segmentation.write_labels(box, labels, cells)
                found.append(extents(labels, cells, box.start))
            else:
                segmentation.copy_from(self.source.layer, box)
            for layer in supervoxels:
                if self.divided.within(box):
                    layer.write(box, self.divided.read(box))
                else:
                    layer.copy_from(self.supervoxels.layer, box)
        self.shuffle.send(index, concatenate(found))

    def pieces(self, bucket: int) -> Rows:
        """The edited segments as they were counted now, and the others as they were listed."""
        counted = super().pieces(bucket)
        pieces = [take(counted, self.renaming.edited(counted["id"]))]
        for rows in read_parts(Store.holding(self.source.layer.store.url)[0] / SEGMENTS):
            ours = shard_of(rows["id"], self.shuffle.buckets) == bucket
            rows = take(rows, ours & ~self.renaming.edited(rows["id"]))
            start, stop = (points(rows, suffix=end).astype(np.int64) for end in "01")
            size = rows["size"].astype(np.int64)
            pieces.append({"id": rows["id"], "size": size, "start": start, "stop": stop})
        return concatenate(pieces)

    def _chunks(self, index: int) -> list[Box]:
        """The storage chunks of a task."""
        grid = self.layers()[0].grid
        return [grid.box(number) for number in grid.touching(self.grid.box(index))]

    def _is_edited(self, box: Box) -> bool:
        return bool(np.isin(self.source.layer.ids_near(box), _edited(self)).any())

    def _segments(self, box: Box, labels: np.ndarray, ids: np.ndarray) -> np.ndarray:
        """The earlier segment of each of `ids`."""
        segments = np.zeros_like(ids)
        segments[labels] = self.source.layer.read(box)
        return segments

    def __hash__(self) -> int:
        return hash(self.fingerprint)


@lru_cache(maxsize=1)
def _edited(stage: Editing) -> np.ndarray:
    ends = np.array([(edit.a, edit.b) for edit in stage.edits], np.uint64)
    voxels = first_voxels(np.unique(ends), stage.source.layer.bounds)
    return np.unique(read_voxels(stage.source.layer, voxels))
