"""Ask a finished run, or a table of synapses, who connects to whom."""

import itertools
from collections.abc import Iterator
from os import PathLike
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from wiremill.engine.folder.run_folder import RunFolder
from wiremill.errors import WiremillError
from wiremill.synapses.cave import read_synapses
from wiremill.synapses.cell_table import CELLS, cells_of, read_cells
from wiremill.synapses.consolidation import connections
from wiremill.synapses.table import CONNECTIONS, SYNAPSES
from wiremill.volumes.rows import Rows, concatenate, fold, take
from wiremill.volumes.store import Store, to_url
from wiremill.volumes.tables import read_parts

if TYPE_CHECKING:
    import networkx
    import pyarrow
    from scipy import sparse


class Connection(NamedTuple):
    """All synapses from one cell onto another: how many they are, and their voxels in all."""

    pre_id: int
    post_id: int
    synapses: int
    size: int


class Connectome:
    """The connections in `output`, a path or a URL.

    That is a run's folder, or a CSV or Parquet table with CAVE's columns, whose rows are synapses
    or connections.
    """

    def __init__(self, output: str | PathLike[str]) -> None:
        folder = RunFolder(Store(to_url(str(output))))
        self._run = folder if folder.record() else None
        self._tables: dict[str, Rows] = {}  # of a source that is no run
        if not self._run:
            rows = read_synapses(folder.store.url)
            if "weight" in rows:  # a pair may have several rows, as one for each brain region
                sums = {"size": np.add, "weight": np.add}
                self._tables = {CONNECTIONS: fold(rows, ("pre_id", "post_id"), sums)}
            else:
                self._tables = {CONNECTIONS: connections(rows), SYNAPSES: rows}
        elif folder.has(SYNAPSES) or not folder.has(CELLS):
            folder.result(CONNECTIONS, "synapses")  # refuses a run with nothing to ask about

    def cells(self) -> "pyarrow.Table":
        """A row for each cell, by id, with null for what is not known.

        A run needs `cells` in its spec. A table of synapses tells only how many a cell has.
        """
        import pyarrow

        if not self._run:
            return cells_of(concatenate(self._parts()))
        return pyarrow.concat_tables(read_cells(self._run.result(CELLS, "cells"))).sort_by("id")

    def synapses(self) -> "pyarrow.Table":
        """A row for each synapse, with `pre_id`, `post_id`, `size` and what else is known."""
        import pyarrow

        return pyarrow.table(concatenate(self._parts(SYNAPSES)))

    def connections(self) -> "pyarrow.Table":
        """A row for each connected pair, by id: `pre_id`, `post_id`, `weight` and `size`."""
        import pyarrow

        table = pyarrow.table(concatenate(self._parts()))
        ordered = table.sort_by([("pre_id", "ascending"), ("post_id", "ascending")])
        return ordered.select(["pre_id", "post_id", "weight", "size"])

    def graph(self) -> "networkx.DiGraph":
        """Nodes are ids. An edge's `weight` counts its synapses, and `size` sums theirs."""
        import networkx

        graph = networkx.DiGraph()
        for rows in self._parts():
            links = _connections(rows)
            graph.add_edges_from((a, b, {"weight": n, "size": size}) for a, b, n, size in links)
        return graph

    def matrix(self) -> "tuple[sparse.csr_array, np.ndarray]":
        """The synapses from each row's cell onto each column's, and those cells' rising ids."""
        from scipy import sparse

        rows = concatenate(self._parts())
        ids, ends = np.unique(np.stack([rows["pre_id"], rows["post_id"]]), return_inverse=True)
        return sparse.csr_array((rows["weight"], tuple(ends.reshape(2, -1))), (len(ids),) * 2), ids

    def partners(self, cell: int) -> list[Connection]:
        """The connections from and onto `cell`, strongest first."""
        asked = _id(cell)
        parts = (take(r, (r["pre_id"] == asked) | (r["post_id"] == asked)) for r in self._parts())
        return _connections(_strongest(concatenate(parts)))

    def strongest(self, count: int = 20) -> list[Connection]:
        """The connections with the most synapses, and among equals the most voxels."""
        if count < 0:
            raise WiremillError(f"count must not be negative, but is {count}")
        best = concatenate(_strongest(rows, count) for rows in self._parts())
        return _connections(_strongest(best, count))

    def paths(
        self, source: int, target: int, *, hops: int = 3, min_synapses: int = 1, count: int = 20
    ) -> list[list[int]]:
        """Up to `count` chains of cells from `source` to `target`, shortest first.

        A chain has at most `hops` connections, each of at least `min_synapses`, and no cell twice.
        """
        import networkx

        # Only the connections out of what `source` reaches in time can be on a chain.
        reached = frontier = np.array([_id(source)])
        graph, goal = networkx.DiGraph(), int(_id(target))
        for hop in range(hops, 0, -1):
            found = concatenate(
                take(r, np.isin(r["pre_id"], frontier) & (r["weight"] >= min_synapses))
                for r in self._parts()
            )
            found = take(found, found["post_id"] == goal) if hop == 1 else found
            edges = zip(found["pre_id"].tolist(), found["post_id"].tolist(), strict=True)
            graph.add_edges_from(edges)
            frontier = np.setdiff1d(found["post_id"], reached)
            reached = np.union1d(reached, frontier)
            if not len(frontier):
                break
        if goal not in graph or goal == source:
            return []
        chains = networkx.shortest_simple_paths(graph, int(source), goal)
        short = itertools.takewhile(lambda chain: len(chain) <= hops + 1, chains)
        return list(itertools.islice(short, max(count, 0)))

    def _parts(self, name: str = CONNECTIONS) -> Iterator[Rows]:
        if self._run:
            return read_parts(self._run.result(name, "synapses"))
        if name not in self._tables:
            raise WiremillError("the table lists connections, and not their single synapses")
        return iter([self._tables[name]])


def _id(cell: int) -> np.uint64:
    if not isinstance(cell, int | np.integer) or not 0 <= cell < 1 << 64:
        raise WiremillError(f"a cell's id is a whole number from 0 up, under 2**64, not {cell!r}")
    return np.uint64(cell)


def _strongest(rows: Rows, count: int | None = None) -> Rows:
    order = np.lexsort([rows["post_id"], rows["pre_id"], -rows["size"], -rows["weight"]])
    return take(rows, order[:count])


def _connections(rows: Rows) -> list[Connection]:
    columns = (rows[key].tolist() for key in ("pre_id", "post_id", "weight", "size"))
    return list(map(Connection, *columns))
