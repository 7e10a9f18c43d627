"""The shape that the watershed and agglomeration share: leaves, levels of merging, and a remap."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from typing import ClassVar

import numpy as np

from wiremill.engine.stage import Resource, Stage, Wave
from wiremill.errors import WiremillError
from wiremill.segmentation.edges import Edges
from wiremill.segmentation.octree.costs import INTERPRETER, Cost
from wiremill.segmentation.octree.leaf import CHANNELS, Leaf
from wiremill.segmentation.octree.reach import share
from wiremill.segmentation.octree.renames import apply_renames, write_renames
from wiremill.volumes.box import Triple
from wiremill.volumes.grid import Grid, Octree
from wiremill.volumes.layer import Layer
from wiremill.volumes.rows import Rows, Tables, concatenate, flatten, unflatten

MAX_LEVELS = 12
MOST_NESTED = 128  # leaves; so few make a small root, and are not worth a further wave
_FIRST_HIGHMEM_LEVEL = 5
_READS_A_NODE = 30  # on average, of at most 54
_SENT = "sent"
Face = tuple[Rows, Rows, Leaf, int]  # the near side and the far one, the leaf and the channel


def wave_name(level: int) -> str:
    return f"level_{level}" if level else "leaves"


def recorded_tree(leaves: Grid, sizes: Sequence[int]) -> Octree | None:
    """The tree of a finished stage whose waves had `sizes` tasks.

    Its tables have a part for each node, so neither kind of tree may change without a migration.
    """
    for tree in (Octree.nested(leaves), Octree.staggered(leaves, MAX_LEVELS).up_to(len(sizes) - 2)):
        if sizes[:-1] == [len(tree.level(level)) for level in range(tree.height + 1)]:
            return tree
    return None


@dataclass(frozen=True, kw_only=True)
class OctreeStage(Stage):
    """A stage that labels a volume chunk by chunk, and reconciles the chunks (Lu et al. 2021).

    Leaves store their voxels' local labels, nodes store the ids that they change, and the remap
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
    def leaf(self, index: int) -> None:
        """Label one chunk, and end with `save_labels` and `save_leaf`."""

    @abstractmethod
    def node(self, level: int, index: int) -> None:
        """`receive` what the children left open, then `save_renames` and `send` the rest."""

    @abstractmethod
    def echo(self, items: Rows) -> Rows:
        """Copies of items that add nothing to their totals."""

    @cached_property
    def tree(self) -> Octree:
        leaves = Grid(self.edges.affinities.box, self.chunk)
        nested = Octree.nested(leaves)
        if nested.height > MAX_LEVELS:
            raise WiremillError(
                f"segment.chunk_size cuts a side of the volume into {max(leaves.shape):,} "
                f"chunks, and the most is {1 << MAX_LEVELS:,}; choose larger chunks"
            )
        if leaves.box(0).size >= 1 << 32:
            raise WiremillError("segment.chunk_size must be under 2**32 voxels")
        return nested if len(leaves) <= MOST_NESTED else self.large_tree(leaves)

    def large_tree(self, leaves: Grid) -> Octree:
        return Octree.staggered(leaves, MAX_LEVELS)

    def label_layer(self, name: str) -> Layer:
        resolution = self.edges.affinities.layer.resolution
        return Layer.new(self.output / name, self.tree.leaves, resolution, "uint64")

    def waves(self) -> list[Wave]:
        cost, leaves = self.cost, self.tree.leaves
        floats = 10 * (self.edges.affinities.layer.dtype == "float32")
        per_voxel = cost.leaf_bytes + floats + INTERPRETER / leaves.box(0).size
        waves = [replace(Wave.over("leaves", leaves, self.leaf, per_voxel, cost.leaf_ns), writes=3)]
        for level in range(1, self.tree.height + 1):
            count, rows = len(self.tree.level(level)), cost.rows_into(self.tree, level)
            memory, seconds = INTERPRETER + rows * cost.bytes_per_row, rows * cost.ns_per_row / 1e9
            run = partial(self.node, level)
            writes, reads = 1 + 2 * len(self.layers()), _READS_A_NODE
            waves.append(Wave(wave_name(level), count, run, memory, seconds, None, writes, reads))
        remap_ns = cost.remap_ns * len(self.layers())
        remap = Wave.over("remap", leaves, self.remap, per_voxel, remap_ns)
        return [*waves, replace(remap, writes=0, reads=1 + 2 * self.tree.height)]

    def remap(self, index: int) -> None:
        stored, box = self._load(0, index, "labels"), self.tree.leaves.box(index)
        for number, layer in enumerate(self.layers()):
            ids, unfinished = stored[str(number)]["id"], stored[str(number)]["unfinished"]
            for level in range(1, self.tree.height + 1):
                name = self._renames(level, self.tree.ancestor(index, level), number)
                ids[unfinished] = apply_renames(
                    self.scratch, name, ids[unfinished], self.tree.leaves
                )
            layer.write_labels(box, stored["voxels"]["label"], ids)

    def save_labels(
        self,
        index: int,
        labels: np.ndarray,
        ids: Sequence[np.ndarray],
        open_ids: Sequence[np.ndarray],
    ) -> None:
        """Store (z, y, x) `labels`; and by layer their `ids` so far, and those that may change."""
        tables = {"voxels": {"label": labels.astype(np.min_scalar_type(len(ids[0])), copy=False)}}
        for number, (so_far, unfinished) in enumerate(zip(ids, open_ids, strict=True)):
            tables[str(number)] = {"id": so_far, "unfinished": np.isin(so_far, unfinished)}
        self._save(0, index, "labels", tables)

    def save_leaf(
        self, index: int, rest: Tables, near: Sequence[Rows], far: Sequence[Rows]
    ) -> None:
        if self.tree.height:
            self._save(0, index, "far", {str(channel): far[channel] for channel in CHANNELS})
            self.send(0, index, rest | {str(channel): near[channel] for channel in CHANNELS})

    def save_renames(self, level: int, index: int, number: int, renames: Rows) -> None:
        write_renames(self.scratch, self._renames(level, index, number), renames, self.tree.leaves)

    def send(self, level: int, index: int, rest: Tables) -> None:
        """Store what a node leaves open: one file, with a section for each of several parents."""
        tree = self.tree
        if level == tree.height:
            return
        node, parents = tree.node(level, index), tree.parents(level, index)
        if len(parents) == 1:
            self._save(level, index, _SENT, rest)
            return
        sections = [
            flatten({k: share(rows, node, to, tree.leaves, self.echo) for k, rows in rest.items()})
            for to in (tree.node(level + 1, parent) for parent in parents)
        ]
        self.scratch.put_sections(_file(level, index, _SENT), sections)

    def receive(self, level: int, index: int) -> tuple[Tables, Iterator[Face]]:
        """The tables that a node's children sent, and at level 1 the faces before each of them.

        Level 1 reduces the faces to edges between items, so no later node ever reads a voxel.
        """
        below = self.tree.children(level, index)
        sent = [self._sent(level - 1, child, index) for child in below]
        sides = [[child.pop(str(channel)) for channel in CHANNELS] for child in sent if level == 1]
        tables = {name: concatenate(child.pop(name) for child in sent) for name in list(sent[0])}
        return tables, chain.from_iterable(map(self._faces, below, sides))

    def _faces(self, index: int, near: list[Rows]) -> Iterator[Face]:
        leaf = Leaf(self.tree.leaves, index)
        for channel in CHANNELS:
            if (before := leaf.before(channel)) is not None:
                yield near[channel], self._load(0, before, "far")[str(channel)], leaf, channel

    def _sent(self, level: int, index: int, parent: int) -> Tables:
        name, parents = _file(level, index, _SENT), self.tree.parents(level, index)
        if len(parents) > 1:
            return unflatten(self.scratch.get_section(name, parents.index(parent)))
        return self._load(level, index, _SENT)

    def _renames(self, level: int, index: int, number: int) -> str:
        return _file(level, index, f"renames_{number}")

    def _save(self, level: int, index: int, part: str, tables: Tables) -> None:
        self.scratch.put_arrays(_file(level, index, part), flatten(tables))

    def _load(self, level: int, index: int, part: str) -> Tables:
        return unflatten(self.scratch.get_arrays(_file(level, index, part)))


def _file(level: int, index: int, part: str) -> str:
    return f"{wave_name(level)}/{index}.{part}"
