"""The supervoxel graph, under edits. A cell is a connected part, named by its lowest supervoxel."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from wiremill.errors import WiremillError
from wiremill.proofreading.divisions import Division
from wiremill.proofreading.edits import Change, Edit, Link, Request, divisions_of
from wiremill.proofreading.min_cut import sink_side
from wiremill.volumes.rows import Rows, components, concatenate, group_starts, take

CONTACT = ("a", "b", "weight_sum")  # the columns of the region graph that edits need
_BATCH = 1 << 20  # nodes whose edges are held at once


class Graph:
    """Supervoxels and their edges: every contact within a segment, and the edits on top.

    A node is a row of `ids`, which are sorted, and begin with 0 for background; the parts that
    divisions make come after them. `segments` has the node that names each one's segment.
    `contacts` gives the columns `a`, `b` (nodes) and `weight` when they are first needed. Any order
    will do, but one with each segment's contacts together is quick.
    """

    def __init__(self, ids: np.ndarray, segments: np.ndarray, contacts: Callable[[], Rows]) -> None:
        self.ids, self.divisions = ids, tuple[Division, ...]()
        self._sorted, self._segments, self._contacts = ids, segments, contacts
        self._cells = segments.astype(np.int32)
        self._parts: dict[int, int] = {}  # the nodes of the ids that divisions made
        self._weights: dict[tuple[int, int], int] = {}  # of edited edges, by ids; 0 is none
        self._unsettled: set[tuple[int, int]] = set()  # edited since the cells were last found

    def __contains__(self, supervoxel: int) -> bool:
        node = self._sorted[:-1].searchsorted(np.uint64(supervoxel))
        return bool(self._sorted[node] == supervoxel) or supervoxel in self._parts

    def nodes(self, ids: np.ndarray | Sequence[int]) -> np.ndarray:
        """The node of each supervoxel, in the shape of `ids`."""
        ids = np.asarray(ids, np.uint64)
        nodes = np.searchsorted(self._sorted, ids).clip(max=len(self._sorted) - 1)
        for row in np.flatnonzero(self._sorted[nodes] != ids):
            if (node := self._parts.get(int(ids.flat[row]))) is None:
                raise WiremillError(f"there is no supervoxel {ids.flat[row]}")
            nodes.flat[row] = node
        return nodes

    @property
    def cells(self) -> np.ndarray:
        """For each node, the node that names its cell."""
        if self._unsettled:
            self._settle()
        return self._cells

    def cells_of(self, ids: np.ndarray | Sequence[int]) -> np.ndarray:
        return self.ids[self.cells[self.nodes(ids)]]

    def cell_of(self, supervoxel: int) -> int:
        return int(self.cells_of([supervoxel])[0])

    def members(self, supervoxel: int) -> np.ndarray:
        """The sorted nodes of the cell that holds `supervoxel`."""
        return np.flatnonzero(self.cells == self.cells[self.nodes([supervoxel])])

    def edges(self, nodes: np.ndarray) -> Rows:
        """The edges among the sorted `nodes`: their `weight`, and (edge, 2) `ends` in `nodes`."""
        rank = np.full(len(self.ids), -1, np.int32)
        rank[nodes] = np.arange(len(nodes))
        found = self._first_edges(nodes)
        first = {"ends": rank[np.column_stack([found["a"], found["b"]])], "weight": found["weight"]}
        pairs = self.nodes(np.array(list(self._weights), np.uint64).reshape(-1, 2))
        edited = {"ends": rank[pairs], "weight": np.array(list(self._weights.values()), np.int64)}
        first, edited = (take(rows, np.minimum(*rows["ends"].T) >= 0) for rows in (first, edited))
        a, b = first["ends"].T
        suspects = np.flatnonzero(np.isin(a, edited["ends"][:, 0], kind="table"))
        kept, edited_keys = np.ones(len(a), bool), pair_keys(*edited["ends"].T)
        kept[suspects] = ~np.isin(pair_keys(a[suspects], b[suspects]), edited_keys)
        return concatenate([take(first, kept), take(edited, edited["weight"] > 0)])

    def cut(self, sources: Sequence[int], sinks: Sequence[int]) -> list[Link]:
        """The edges of least summed weight that part these supervoxels, which are in one cell."""
        nodes = self.members(sources[0])
        edges = self.edges(nodes)
        terminals = (np.searchsorted(nodes, self.nodes(ids)) for ids in (sources, sinks))
        side = sink_side(len(nodes), edges["ends"], edges["weight"], *terminals)[edges["ends"]]
        return self.unlinking(nodes, take(edges, side[:, 0] != side[:, 1]))

    def unlinking(self, nodes: np.ndarray, edges: Rows) -> list[Link]:
        """The changes that remove some of what `edges(nodes)` gave."""
        ends, weights = self.ids[nodes[edges["ends"]]].tolist(), edges["weight"].tolist()
        return sorted(Link("unlink", a, b, w) for (a, b), w in zip(ends, weights, strict=True))

    def add_parts(self, divisions: Iterable[Division]) -> None:
        """Give a node to each division's new part. If it is undone, that is a cell of no voxels."""
        if new := [
            part for part in dict.fromkeys(d.b for d in divisions) if part not in self._parts
        ]:
            nodes = np.arange(len(self.ids), len(self.ids) + len(new), dtype=np.int32)
            self._parts |= zip(new, nodes.tolist(), strict=True)
            self.ids = np.append(self.ids, np.array(new, np.uint64))
            self._cells = np.append(self._cells, nodes)

    def apply(self, edits: Sequence[Edit]) -> None:
        """Make the edits. Requests to merge must have become links first, by `with_weights`."""
        self.add_parts(divisions_of(edits))
        for edit in edits:
            if isinstance(edit, Division):
                self.divisions += (edit,)
            elif edit.a == edit.b:
                continue
            elif isinstance(edit, Link):
                pair = min(edit.a, edit.b), max(edit.a, edit.b)
                self._weights[pair] = edit.weight * (edit.action == "link")
                self._unsettled.add(pair)
            elif self.cell_of(edit.a) == self.cell_of(edit.b):
                self.apply(self.cut([edit.a], [edit.b]))

    def revert(self, changes: Sequence[Change]) -> None:
        for change in reversed(changes):
            if isinstance(change, Division):
                self.divisions = tuple(
                    division for division in self.divisions if division != change
                )
            else:
                opposite = "unlink" if change.action == "link" else "link"
                self.apply([change._replace(action=opposite)])

    @contextmanager
    def trying(self, changes: Sequence[Change]) -> Iterator[None]:
        """Apply `changes` for the length of a `with` block."""
        weights, cells, divisions = dict(self._weights), self.cells.copy(), self.divisions
        try:
            self.apply(changes)
            yield
        finally:
            self._weights, self._unsettled, self.divisions = weights, set(), divisions
            self._cells = np.append(cells, np.arange(len(cells), len(self.ids), dtype=np.int32))

    def _first_edges(self, nodes: np.ndarray) -> Rows:
        """The contacts within the segments that `nodes` come from."""
        stored, wanted = self._contacts(), np.zeros(len(self._segments), bool)
        wanted[self._segments[nodes[nodes < len(wanted)]]] = True
        runs = take(self._runs, wanted[self._runs["segment"]])
        skipped = runs["start"] - (runs["length"].cumsum() - runs["length"])
        return take(stored, np.arange(runs["length"].sum()) + skipped.repeat(runs["length"]))

    @cached_property
    def _runs(self) -> Rows:
        """The stretches of the contacts that lie in one segment."""
        a = self._contacts()["a"]
        batches = range(0, max(len(a), 1), _BATCH)
        starts = np.concatenate(
            [n + group_starts(self._segments[a[n : n + _BATCH]]) for n in batches]
        )
        lengths = np.diff(starts, append=len(a))
        return {"segment": self._segments[a[starts]], "start": starts, "length": lengths}

    def _settle(self) -> None:
        """Take apart the cells that lost an edge, and then join those that gained one."""
        pairs = list(self._unsettled)
        ends = self.nodes(np.array(pairs, np.uint64))
        linked = np.array([self._weights[pair] > 0 for pair in pairs])
        nodes = self._in_cells_of(ends[~linked])
        sizes = np.bincount(self._cells[nodes])
        batches = (sizes.cumsum() // _BATCH)[self._cells[nodes]]
        for batch in np.flatnonzero(np.bincount(batches)):
            batched = nodes[batches == batch]
            self._name(batched, components(len(batched), *self.edges(batched)["ends"].T))
        if linked.any():
            cells, links = np.unique(self._cells[ends[linked]], return_inverse=True)
            groups = components(len(cells), *links.reshape(-1, 2).T)
            nodes = self._in_cells_of(ends[linked])
            self._name(nodes, groups[np.searchsorted(cells, self._cells[nodes])])
        self._unsettled.clear()

    def _in_cells_of(self, nodes: np.ndarray) -> np.ndarray:
        wanted = np.zeros(len(self.ids), bool)
        wanted[self._cells[nodes]] = True
        return np.flatnonzero(wanted[self._cells])

    def _name(self, nodes: np.ndarray, groups: np.ndarray) -> None:
        """Make a cell of each group of `nodes`, named by its lowest supervoxel."""
        lowest = np.full(groups.max() + 1, np.iinfo(np.uint64).max, np.uint64)
        np.minimum.at(lowest, groups, self.ids[nodes])
        self._cells[nodes] = self.nodes(lowest)[groups]


def pair_keys(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """One number for two nodes, in either order."""
    return np.minimum(a, b).astype(np.int64) << 32 | np.maximum(a, b)


def with_weights(edits: Sequence[Edit], region_graph: Iterable[Rows]) -> list[Edit]:
    """Turn each request to merge into a link with the weight of its supervoxels' contact.

    `region_graph` gives tables of `CONTACT`, and is left unread if there is no such request.
    """
    merges = [edit for edit in edits if isinstance(edit, Request) and edit.action == "merge"]
    named = np.array([(merge.a, merge.b) for merge in merges], np.uint64)
    sums: dict[tuple[int, int], int] = {}
    for rows in region_graph if merges else ():
        rows = take(rows, np.isin(rows["a"], named) & np.isin(rows["b"], named))
        a, b, weights = (rows[name].tolist() for name in CONTACT)
        sums |= zip(zip(a, b, strict=True), weights, strict=True)
    return [
        Link("link", edit.a, edit.b, 1 + sums.get((min(edit.a, edit.b), max(edit.a, edit.b)), 0))
        if edit.action == "merge"
        else edit
        for edit in edits
    ]
