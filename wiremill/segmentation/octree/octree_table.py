"""Agglomeration's tables, read by the number of a part and without a listing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import Any, Self

import numpy as np

from wiremill.engine.stage import Table
from wiremill.errors import WiremillError
from wiremill.segmentation.octree.octree_stage import recorded_tree, wave_name
from wiremill.volumes.box import Box, triple
from wiremill.volumes.grid import Grid, Octree
from wiremill.volumes.rows import Rows
from wiremill.volumes.tables import read_parquet


@dataclass(frozen=True)
class OctreeTable(Table):
    """A table with a part for each node of `tree`, by level. Only the top stores empty parts."""

    tree: Octree = field(kw_only=True)

    @classmethod
    def of(cls, table: Table, tree: Octree) -> Self:
        parts = sum(len(tree.level(level)) for level in range(tree.height + 1))
        return cls(table.store, parts, table.fingerprint, table.maker, tree=tree)

    @classmethod
    def recorded(cls, table: Table, entry: Mapping[str, Any]) -> Self:
        """A table of the stage that has this entry in `run.json`."""
        box, chunk = entry["facts"]["supervoxels"]["bbox"], entry["facts"]["chunk"]
        sizes = [wave["tasks"] for wave in entry["waves"]]
        if not (tree := recorded_tree(Grid(Box.from_xyz(box), triple(chunk)), sizes)):
            raise WiremillError(f"the run.json beside {table.store} does not fit that table")
        return cls.of(table, tree)

    def read(self, part: int, columns: Sequence[str] | None = None) -> Rows:
        """The rows of a part, or {} if its node stored nothing."""
        level = int(np.searchsorted(self._firsts, part, "right")) - 1
        name = f"{wave_name(level)}-{part - self._firsts[level]}.parquet"
        return read_parquet(self.store, name, columns, optional=level < self.tree.height)

    def parts_around(self, supervoxels: np.ndarray) -> set[int]:
        """The parts that can hold contacts among `supervoxels`: those of their ancestors."""
        homes = np.unique(self.tree.leaves.home(supervoxels - np.uint64(1))).tolist()
        levels = list(enumerate(self._firsts))
        return {first + self.tree.ancestor(leaf, n) for leaf in homes for n, first in levels}

    @cached_property
    def _firsts(self) -> list[int]:
        """The number of each level's first part."""
        counts = [len(self.tree.level(level)) for level in range(self.tree.height)]
        return list(accumulate(counts, initial=0))
