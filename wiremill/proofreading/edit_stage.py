"""A new segmentation from an earlier run's, by edits on its supervoxel graph."""

from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import numpy as np

from wiremill.engine.stage import Feed, Stage, Table, Wave
from wiremill.proofreading.edits import RENAMED, Edit, Renaming, apply_edits, edits_csv, first_voxel
from wiremill.segmentation.segment_list_stage import SEGMENTS, SegmentList
from wiremill.volumes.box import Box
from wiremill.volumes.layer import Layer
from wiremill.volumes.rows import Rows, concatenate, take
from wiremill.volumes.tables import read_parts, write_parquet

EDITS = "edits.csv"


@dataclass(frozen=True, kw_only=True)
class Editing(SegmentList):
    """`source` is the earlier segmentation. Only the edited segments' graphs are ever held."""

    name = "edit"
    outputs = ("segmentation", SEGMENTS, EDITS, RENAMED)
    slots: ClassVar = {"members": "cpu", "graph": "highmem", **SegmentList.slots}
    fact_names = "source supervoxels contacts edits"

    supervoxels: Feed
    contacts: Table
    edits: tuple[Edit, ...]

    @property
    def renaming(self) -> Renaming:
        return Renaming(self.output, self.fingerprint)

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
        box = self.grid.box(index)
        labels, ids = self.supervoxels.layer.read_labels(box)
        rows = {"id": ids, "segment": self._segments(box, labels, ids)}
        edited = np.isin(rows["segment"], _edited(self))
        self.scratch.put_arrays(f"members/{index}", take(rows, edited))

    def rewire(self, index: int) -> None:
        parts = (self.scratch.get_arrays(f"members/{n}") for n in range(len(self.grid)))
        members = concatenate(parts)
        members = take(members, np.unique(members["id"], return_index=True)[1])

        def among(rows: Rows) -> Rows:
            return take(rows, np.isin(rows["a"], members["id"]) & np.isin(rows["b"], members["id"]))

        contacts = concatenate(
            map(among, read_parts(self.contacts.store, ["a", "b", "weight_sum"]))
        )
        contacts = take(contacts, np.lexsort([contacts["b"], contacts["a"]]))
        write_parquet(self.output, RENAMED, apply_edits(members, contacts, self.edits))
        self.output.put(EDITS, edits_csv(self.edits))

    def read(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        labels, ids = self.supervoxels.layer.read_labels(box)
        return labels, self.renaming.load()(ids, self._segments(box, labels, ids))

    def _segments(self, box: Box, labels: np.ndarray, ids: np.ndarray) -> np.ndarray:
        """The earlier segment of each of `ids`."""
        segments = np.zeros_like(ids)
        segments[labels] = self.source.layer.read(box)
        return segments


@lru_cache(maxsize=1)
def _edited(stage: Editing) -> np.ndarray:
    ends = {end for edit in stage.edits for end in edit[1:]}
    voxels = (first_voxel(end, stage.supervoxels.layer.bounds) for end in ends)
    return np.array([stage.source.layer.read(voxel).item() for voxel in voxels], np.uint64)
