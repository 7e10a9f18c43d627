"""A run's tables of embeddings, and the cells that are like a given one."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.stage import Table
from wiremill.errors import WiremillError
from wiremill.volumes.id_shards import shard_of
from wiremill.volumes.rows import Rows, concatenate, condense, group_starts, take
from wiremill.volumes.tables import read_parquet

EMBEDDINGS, NODE_EMBEDDINGS = "embeddings.parquet", "node_embeddings.parquet"


def by_cell(nodes: Rows) -> Rows:
    """Each cell's mean radius and embedding, from `nodes` that are sorted by their cell."""
    starts = group_starts(nodes["cell_id"])
    counts = np.diff(starts, append=len(nodes["cell_id"]))
    radii, vectors = (
        np.add.reduceat(nodes[name], starts, dtype=float) for name in ("radius_nm", "embedding")
    )
    return {
        "id": nodes["cell_id"][starts],
        "nodes": counts,
        "radius_nm": (radii / counts).astype(np.float32),
        "embedding": (vectors / counts[:, None]).astype(np.float32),
    }


def directions(vectors: np.ndarray) -> np.ndarray:
    """Scale (n, dimensions) vectors to length 1, so that their products are cosines."""
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-12), float)


@dataclass(frozen=True)
class CellEmbeddings:
    """The table of cells. Its parts go by the hash of the id, and are read one at a time."""

    table: Table

    @classmethod
    def of(cls, folder: RunFolder) -> Self:
        return cls(folder.table(EMBEDDINGS, "embeddings"))

    def part(self, index: int) -> Rows:
        """One part's cells, with (n, dimensions) as `embedding`; empty if it has none."""
        rows = read_parquet(self.table.store, f"{index}.parquet")
        return rows | {"embedding": np.stack(list(rows["embedding"]))} if len(rows["id"]) else {}

    def parts(self) -> Iterator[Rows]:
        return filter(None, map(self.part, range(self.table.parts)))

    def find(self, ids: np.ndarray) -> Rows:
        """The rows of `ids`, in their order."""
        parts = filter(None, map(self.part, np.unique(shard_of(ids, self.table.parts)).tolist()))
        found = [take(rows, np.isin(rows["id"], ids)) for rows in parts]
        rows = concatenate(found) if found else {"id": ids[:0]}
        if len(absent := np.setdiff1d(ids, rows["id"])):
            others = f", nor have {len(absent) - 1} more" if len(absent) > 1 else ""
            raise WiremillError(
                f"cell {absent[0]} has no embedding{others}: it is no segment of this run, or "
                "smaller than a voxel of the model. Ids change with the settings, and with edits"
            )
        order = np.argsort(rows["id"])
        return take(rows, order[np.searchsorted(rows["id"], ids, sorter=order)])

    def similar(self, cell: int, count: int, min_nodes: int) -> Rows:
        """The other cells of the highest `similarity`, the cosine between the embeddings."""
        if not 0 < cell < 1 << 64:
            raise WiremillError(f"a cell's id is a whole number above 0, under 2**64, not {cell}")
        (wanted,) = directions(self.find(np.array([cell], np.uint64))["embedding"])

        def compared(rows: Rows) -> Rows:
            rows = take(rows, (rows["id"] != np.uint64(cell)) & (rows["nodes"] >= min_nodes))
            return rows | {"similarity": directions(rows.pop("embedding")) @ wanted}

        def best(rows: Rows) -> Rows:
            return take(rows, np.lexsort([rows["id"], -rows["similarity"]])[:count])

        return condense(map(compared, self.parts()), best)
