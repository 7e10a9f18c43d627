"""The classifier's joins, in the form that the octree takes.

A join is a contact of no edges between two supervoxels, with a `vote`: a number that no other has,
and that rises with its probability. Contacts that add up keep the highest. One with a vote merges
after all whose mean is above the threshold, so the constraints and the order hold as they do there.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from wiremill.engine.stage import Table
from wiremill.segmentation.octree.leaf import Leaf
from wiremill.segmentation.octree.reach import CELL, number_at
from wiremill.volumes.box import Box, Triple, triple
from wiremill.volumes.grid import Grid
from wiremill.volumes.layer import Layer
from wiremill.volumes.resample import read_voxels
from wiremill.volumes.rows import Rows, concatenate, take
from wiremill.volumes.tables import read_parquet

JOINS = "joins.parquet"
ENDS = {"a": "1", "b": "2"}  # each supervoxel's column, and the suffix of a voxel in it
_ROW_BITS, _PART_BITS, _PROBABILITY_BITS = 22, 26, 16


@dataclass(frozen=True)
class JoinTable:
    """The table of joins. The part for a `block` reaches at most `margin` voxels beyond it."""

    table: Table
    block: Triple
    margin: Triple

    @classmethod
    def recorded(cls, table: Table, facts: Mapping[str, Any]) -> Self:
        """The joins that agglomeration has used, from their `facts` in its entry of `run.json`."""
        return cls(table, triple(facts["block"]), triple(facts["margin"]))

    def near(self, box: Box, volume: Box) -> Rows:
        """The joins that were made and may have an end in `box`, with their (join, 2, 3) `ends`."""
        parts = []
        for part in Grid(volume, self.block).touching(box.grown(self.margin, self.margin)):
            rows = read_parquet(self.table.store, f"{part}.parquet")
            vote = np.rint(rows["probability"] * ((1 << _PROBABILITY_BITS) - 1)).astype(np.uint64)
            vote = (vote << _PART_BITS | part) << _ROW_BITS | np.arange(len(vote), dtype=np.uint64)
            ends = [[rows[axis + suffix] for axis in "zyx"] for suffix in ENDS.values()]
            made = {"a": rows["a"], "b": rows["b"], "ends": np.transpose(ends, (2, 0, 1))}
            parts.append(take(made | {"vote": vote}, rows["joined"]))
        return concatenate(parts)

    def within(self, box: Box, segmentation: Layer) -> Rows:
        """The joins that no constraint refused, once for each end in `box`, with their `segment`.

        They have the columns of `near` too. A segment's supervoxels need them to be connected.
        """
        joins = self.near(box, segmentation.bounds)
        turned = {"a": joins["b"], "b": joins["a"], "ends": joins["ends"][:, ::-1]}
        joins = concatenate([joins, joins | turned])
        joins = take(joins, box.holds(joins["ends"][:, 0]))
        here, there = read_voxels(segmentation, joins["ends"].reshape(-1, 3)).reshape(-1, 2).T
        return take(joins | {"segment": here}, here == there)

    def of_leaf(self, leaf: Leaf) -> tuple[Rows, Rows]:
        """The `id` and reach of both sides of `leaf`'s joins, and the contacts that begin in it."""
        volume = leaf.grid.bounds
        joins = self.near(leaf.box, volume)
        voxels = joins["ends"] - volume.start
        cells = (voxels // leaf.grid.chunk).astype(CELL)
        inside = [leaf.box.holds(joins["ends"][:, side]) for side in (0, 1)]
        reach = {"low": cells.min(1), "high": cells.max(1) + 1}
        sides = concatenate(take({"id": joins[end]} | reach, np.any(inside, 0)) for end in ENDS)
        contacts = {
            "a": np.minimum(joins["a"], joins["b"]),
            "b": np.maximum(joins["a"], joins["b"]),
            "sum": np.zeros(len(cells), np.uint64),
            "count": np.zeros(len(cells), np.uint64),
            "number": number_at(np.ravel_multi_index(tuple(voxels[:, 0].T), volume.shape)),
            "vote": joins["vote"],
        }
        return sides, take(contacts, inside[0])


def with_votes(contacts: Rows) -> Rows:
    return {"vote": np.zeros(len(contacts["a"]), np.uint64)} | contacts
