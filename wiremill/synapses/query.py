"""Ask a finished run who connects to whom."""

import itertools
from collections.abc import Iterator
from os import PathLike
from typing import NamedTuple

import numpy as np

from wiremill.engine.folder import RunFolder
from wiremill.errors import WiremillError
from wiremill.synapses.table import CONNECTIONS
from wiremill.volumes.rows import Rows, concatenate, take
from wiremill.volumes.store import Store, to_url
from wiremill.volumes.tables import read_parts


class Connection(NamedTuple):
    """All synapses from one cell onto another: how many they are, and their voxels in all."""

    pre_id: int
    post_id: int
    synapses: int
    size: int


class Connectome:
    """The connections of the run in the folder `output`, a path or a URL."""

    def __init__(self, output: str | PathLike[str]) -> None:
        self._table = RunFolder(Store(to_url(str(output)))).result(CONNECTIONS, "synapses")

    def partners(self, cell: int) -> list[Connection]:
        """The connections from and onto `cell`, strongest first."""
        own = _id(cell)
        parts = (take(r, (r["pre_id"] == own) | (r["post_id"] == own)) for r in self._parts())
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

    def _parts(self) -> Iterator[Rows]:
        return read_parts(self._table)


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
