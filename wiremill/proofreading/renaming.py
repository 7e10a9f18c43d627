"""The table in which an edited run lists the new segment of each supervoxel that it touched."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from wiremill.proofreading.divisions import Division, divided
from wiremill.synapses.table import SIDES
from wiremill.volumes.rows import Rows, lookup
from wiremill.volumes.store import Store
from wiremill.volumes.tables import points, read_parquet

RENAMED = "renamed_supervoxels.parquet"


@dataclass(frozen=True)
class Renaming:
    """The renaming that the edited run in `output` has stored. `digest` stands for its edits."""

    output: Store
    digest: str
    divisions: tuple[Division, ...]

    def edited(self, segments: np.ndarray) -> np.ndarray:
        """Whether each of `segments` was edited, by its id before the edits or after them."""
        return np.isin(segments, _table(self.output, self.digest)["id"])

    def segments(self, supervoxels: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        """The new segment of each supervoxel, which was in the `earlier` one."""
        rows = _table(self.output, self.digest)
        renamed = lookup(rows["id"], rows["to"], supervoxels)
        return np.where(self.edited(supervoxels), renamed, earlier)

    def synapses(self, rows: Rows) -> Rows:
        rows = on_divided(rows, self.divisions)
        return rows | {
            f"{side}_id": self.segments(rows[f"{side}_supervoxel_id"], rows[f"{side}_id"])
            for side in SIDES
        }


def on_divided(synapses: Rows, divisions: tuple[Division, ...]) -> Rows:
    """Each side of a synapse goes to the part of its supervoxel that holds its point."""
    columns = {f"{side}_supervoxel_id": points(synapses, f"{side}_") for side in SIDES}
    return synapses | {name: divided(synapses[name], at, divisions) for name, at in columns.items()}


@lru_cache(maxsize=1)
def _table(output: Store, digest: str) -> Rows:
    return read_parquet(output, RENAMED)
