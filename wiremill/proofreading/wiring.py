"""The synapses of cells that are being edited, by the rules that the edited run will follow."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from wiremill.engine.folder.run_folder import RunFolder
from wiremill.proofreading.graph import Graph
from wiremill.proofreading.renaming import on_divided
from wiremill.synapses import consolidation
from wiremill.synapses.table import ASSIGNMENTS, COLUMNS, SIDES, SYNAPSES
from wiremill.volumes.box import Resolution
from wiremill.volumes.rows import Rows, concatenate, take
from wiremill.volumes.tables import read_parts


@dataclass(frozen=True, eq=False)
class Wiring:
    """A run's `clefts` with their partners, and the `rules` that made synapses of them."""

    clefts: Rows
    rules: dict[str, Any]
    resolution: Resolution

    @classmethod
    def of(cls, run: RunFolder, resolution: Resolution) -> Self:
        if not run.has(SYNAPSES):
            none = {name: np.zeros(0, kind) for name, kind in COLUMNS.items()}
            return cls(none, {"orient": False, "autapses": False, "merge_distance": 0}, resolution)
        clefts = concatenate(read_parts(run.result(ASSIGNMENTS, "synapses"), list(COLUMNS)))
        return cls(clefts, run.facts(SYNAPSES), resolution)

    @property
    def supervoxels(self) -> np.ndarray:
        """The supervoxel on each side of each cleft, before any division."""
        return np.concatenate([self.clefts[f"{side}_supervoxel_id"] for side in SIDES])

    def synapses(self, graph: Graph, cell: int | None = None) -> Rows:
        """The rows of `synapses.parquet`: all, or those that `cell` makes or receives."""
        rows = on_divided(self.clefts, graph.divisions)
        rows |= {f"{side}_id": graph.cells_of(rows[f"{side}_supervoxel_id"]) for side in SIDES}
        if cell is not None:
            rows = take(rows, (rows["pre_id"] == cell) | (rows["post_id"] == cell))
        rows = consolidation.admitted(rows, self.rules["orient"], self.rules["autapses"])
        return consolidation.merge_nearby(rows, self.rules["merge_distance"], self.resolution)
