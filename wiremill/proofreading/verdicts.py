"""What proofreaders have established, for training: which supervoxels are one cell."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from wiremill.proofreading.cell_marks import statuses
from wiremill.proofreading.divisions import first_voxels
from wiremill.proofreading.graph import pair_keys
from wiremill.proofreading.workspace import Workspace


@dataclass(frozen=True, eq=False)
class Verdicts:
    """What a journal says about cells and about pairs of supervoxels.

    `finished` are the ids of the cells that were marked so, and not edited since. `pairs` are the
    (pair, 2) supervoxels of answers, merges and cuts, and `places` a z, y, x voxel of each.

    Whether two supervoxels are one cell is read from the graph, so later edits overrule answers.
    """

    work: Workspace
    finished: np.ndarray
    pairs: np.ndarray
    places: np.ndarray

    @classmethod
    def of(cls, work: Workspace) -> Self:
        current = {cell: s.entry for cell, s in statuses(work).items() if not s.outdated}
        finished = [cell for cell, entry in current.items() if entry.value == "finished"]
        pairs, places = [], []
        for entry in work.history.standing("answer", "merge", "cut"):
            if entry.value == "unsure":
                continue
            links = [row[1:3] for row in entry.changes if row[0] != "divide"]
            for pair in [[place.supervoxel for place in entry.places], *links]:
                pairs.append(pair)
                places.append(entry.places[0].point[::-1])
        ends = np.array(pairs, np.uint64).reshape(-1, 2)
        voxels = np.array(places, int).reshape(-1, 3)
        return cls(work, np.array(finished, np.uint64), ends, voxels)

    def finished_voxels(self) -> np.ndarray:
        """A z, y, x voxel of each supervoxel of the finished cells."""
        graph = self.work.graph
        ids = graph.ids[np.isin(graph.cells, graph.nodes(self.finished))]
        return first_voxels(ids, self.work.layer.bounds)

    def on(self, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The verdicts on the pairs of supervoxels `a` and `b`, as three (pair,) arrays.

        They say whether a pair was judged, whether it is one cell, and which two cells it lies in,
        as one number. A verdict holds for the pieces that were there before any learned join. One
        that leaves two cells apart holds for all of both.
        """
        graph = self.work.graph
        ends, asked = graph.nodes(np.column_stack([a, b])), graph.nodes(self.pairs)
        drafts = self.work.members.drafts
        pieces = np.append(drafts, np.arange(len(drafts), len(graph.ids)))
        cells, same = pair_keys(*graph.cells[ends].T), np.equal(*graph.cells[ends].T)
        known = np.isin(pair_keys(*pieces[ends].T), pair_keys(*pieces[asked].T))
        known |= ~same & np.isin(cells, pair_keys(*graph.cells[asked].T))
        known |= np.isin(graph.ids[graph.cells[ends]], self.finished).any(1)
        return known, same, cells
