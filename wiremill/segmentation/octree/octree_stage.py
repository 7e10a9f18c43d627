"""The shape that the watershed and agglomeration share: leaves, levels of merging, and a remap."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from wiremill.engine.stage import Resource, Stage, Wave
from wiremill.errors import WiremillError
from wiremill.segmentation.edges import Edges
from wiremill.segmentation.octree.costs import INTERPRETER, Cost
from wiremill.segmentation.octree.leaf import CHANNELS, Leaf
from wiremill.segmentation.octree.renames import apply_renames, write_renames
from wiremill.volumes.box import Triple
from wiremill.volumes.grid import Grid, Octree
from wiremill.volumes.layer import Layer
from wiremill.volumes.rows import Rows, flatten, unflatten

MAX_LEVELS = 12
_FIRST_HIGHMEM_LEVEL = 3


def wave_name(level: int) -> str:
    return f"level_{level}" if level else "leaves"


@dataclass(frozen=True, kw_only=True)
class OctreeStage(Stage):
    """Leaves store their voxels' local labels, nodes store the ids that they change, and the remap
    takes each leaf's ids through its ancestors' changes. There is one set of ids for each layer.
    """

    cost: ClassVar[Cost]
    slots: ClassVar[Mapping[str, Resource]] = {
        **{wave_name(n): "cpu" for n in range(_FIRST_HIGHMEM_LEVEL)},
        **{wave_name(n): "highmem" for n in range(_FIRST_HIGHMEM_LEVEL, MAX_LEVELS + 1)},
        "remap": "cpu",
    }

    edges: Edges
    chunk: Triple

    @abstractmethod
    def leaf(self, index: int) -> None: ...

    @abstractmethod
    def node(self, level: int, index: int) -> None: ...

    @cached_property
    def tree(self) -> Octree:
        tree = Octree(Grid(self.edges.affinities.box, self.chunk))
        if tree.height > MAX_LEVELS:
            raise WiremillError(
                f"segment.chunk_size cuts a side of the volume into {max(tree.leaves.shape):,} "
                f"chunks, and the most is {1 << MAX_LEVELS:,}; choose larger chunks"
            )
        if tree.leaves.box(0).size >= 1 << 32:
            raise WiremillError("segment.chunk_size must be under 2**32 voxels")
        return tree

    def label_layer(self, name: str) -> Layer:
        resolution = self.edges.affinities.layer.resolution
        return Layer.new(self.output / name, self.tree.leaves, resolution, "uint64")

    def waves(self) -> list[Wave]:
        cost, leaves = self.cost, self.tree.leaves
        floats = 10 * (self.edges.affinities.layer.dtype == "float32")
        per_voxel = cost.leaf_bytes + floats + INTERPRETER / leaves.box(0).size
        waves = [Wave.over("leaves", leaves, self.leaf, per_voxel, cost.leaf_ns)]
        for level in range(1, self.tree.height + 1):
            grid, rows = self.tree.level(level), cost.rows_into(self.tree, level)
            memory, seconds = INTERPRETER + rows * cost.bytes_per_row, rows * cost.ns_per_row / 1e9
            run = partial(self.node, level)
            waves.append(Wave(wave_name(level), len(grid), run, memory, seconds, grid))
        remap_ns = cost.remap_ns * len(self.layers())
        return [*waves, Wave.over("remap", leaves, self.remap, per_voxel, remap_ns)]

    def remap(self, index: int) -> None:
        stored, box = self.load(0, index, "labels"), self.tree.leaves.box(index)
        for number, layer in enumerate(self.layers()):
            ids, unfinished = stored[str(number)]["id"], stored[str(number)]["unfinished"]
            for level in range(1, self.tree.height + 1):
                name = _renames(level, self.tree.ancestor(index, level), number)
                ids[unfinished] = apply_renames(
                    self.scratch, name, ids[unfinished], self.tree.leaves
                )
            layer.write_labels(box, stored["voxels"]["label"], ids)

    def save(self, level: int, index: int, part: str, tables: Mapping[str, Rows]) -> None:
        self.scratch.put_arrays(f"{wave_name(level)}/{index}.{part}", flatten(tables))

    def load(self, level: int, index: int, part: str) -> dict[str, Rows]:
        return unflatten(self.scratch.get_arrays(f"{wave_name(level)}/{index}.{part}"))

    def save_labels(
        self,
        index: int,
        labels: np.ndarray,
        ids: Sequence[np.ndarray],
        open_ids: Sequence[np.ndarray],
    ) -> None:
        """For each layer: the id of each label so far, and the ids that a node may yet change."""
        tables = {"voxels": {"label": labels.astype(np.min_scalar_type(len(ids[0])), copy=False)}}
        for number, (own, unfinished) in enumerate(zip(ids, open_ids, strict=True)):
            tables[str(number)] = {"id": own, "unfinished": np.isin(own, unfinished)}
        self.save(0, index, "labels", tables)

    def save_faces(self, index: int, near: Sequence[Rows], far: Sequence[Rows]) -> None:
        for part, sides in (("near", near), ("far", far)):
            self.save(0, index, part, {str(channel): sides[channel] for channel in CHANNELS})

    def save_renames(self, level: int, index: int, number: int, renames: Rows) -> None:
        write_renames(self.scratch, _renames(level, index, number), renames, self.tree.leaves)

    def near_faces(self, index: int) -> list[tuple[Rows, Rows, Leaf, int]]:
        """Both sides of each near face of a leaf, with the leaf and the channel.

        Level 1 reduces all of them to seams, so no larger node ever reads a voxel. A face at the
        volume's end has no rows, and stands for its own other side.
        """
        leaf, near = Leaf(self.tree.leaves, index), self.load(0, index, "near")
        faces = []
        for channel in CHANNELS:
            before = leaf.before(channel)
            far = near if before is None else self.load(0, before, "far")
            faces.append((near[str(channel)], far[str(channel)], leaf, channel))
        return faces


def _renames(level: int, index: int, number: int) -> str:
    return f"{wave_name(level)}/{index}.renames_{number}"
