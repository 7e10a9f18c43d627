"""Proofreading edits: merges and cuts between supervoxels, and the ids that they change."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from wiremill.errors import WiremillError
from wiremill.volumes.box import Box
from wiremill.volumes.csv_files import Row, read_sheet, to_csv
from wiremill.volumes.layer import Layer
from wiremill.volumes.rows import Rows, lookup
from wiremill.volumes.store import Store
from wiremill.volumes.tables import read_parquet

RENAMED = "renamed_supervoxels.parquet"


class Edit(NamedTuple):
    action: str
    a: int
    b: int


def read_edits(url: str, supervoxels: Layer) -> list[Edit]:
    """Each row has an `action`, and the supervoxels `a` and `b` or two points in them."""
    edits = []
    for row in read_sheet(url, ("action",)):
        action = row.cells.get("action", "").lower()
        if action not in ("merge", "cut"):
            raise row.error(f"action must be merge or cut, not {action!r:.40}")
        a, b = (_supervoxel(row, *end, supervoxels) for end in (("a", "1"), ("b", "2")))
        if a == b and action == "cut":
            raise row.error(f"both ends are in the supervoxel {a}, which cannot be cut")
        edits.append(Edit(action, a, b))
    if not edits:
        raise WiremillError(f"{Store(url)} lists no edits")
    return edits


def edits_csv(edits: Iterable[Edit]) -> bytes:
    return to_csv(Edit._fields, edits)


def first_voxel(supervoxel: int, volume: Box) -> Box:
    """A supervoxel's id is its first voxel's number plus 1."""
    return Box.at(np.add(np.unravel_index(supervoxel - 1, volume.shape), volume.start), (1, 1, 1))


def _supervoxel(row: Row, column: str, suffix: str, layer: Layer) -> int:
    if row.has(column):
        named = row.id(column)
        inside = 0 < named <= layer.bounds.size
        if not (inside and layer.read(first_voxel(named, layer.bounds)).item() == named):
            raise row.error(f"there is no supervoxel {named}")
        return named
    if not row.has(*(axis + suffix for axis in "xyz")):
        raise row.error("give the supervoxels a and b, or the points x1,y1,z1 and x2,y2,z2")
    if found := int(layer.read(Box.at(row.voxel(layer.bounds, suffix), (1, 1, 1))).item()):
        return found
    raise row.error(f"point {suffix} is on background")


def apply_edits(members: Rows, contacts: Rows, edits: Sequence[Edit]) -> Rows:
    """The segment `to` of each supervoxel `id` of `members`, after the edits.

    `members` has every supervoxel of the edited segments, in order, with its `segment`. The graph
    starts from their `contacts` within a segment. A cut removes the weakest set of edges that parts
    its two ends, by summed affinity. A segment is named by its lowest supervoxel.
    """
    import networkx

    graph = networkx.Graph()
    graph.add_nodes_from(members["id"].tolist())
    ends = [lookup(members["id"], members["segment"], contacts[end]) for end in "ab"]
    pairs = list(zip(contacts["a"].tolist(), contacts["b"].tolist(), strict=True))
    strength = dict(zip(pairs, (contacts["weight_sum"] + 1).tolist(), strict=True))
    for pair, within in zip(pairs, ends[0] == ends[1], strict=True):
        if within:
            graph.add_edge(*pair, capacity=strength[pair])
    for action, a, b in edits:
        if action == "merge":
            graph.add_edge(a, b, capacity=strength.get((min(a, b), max(a, b)), 1))
        elif b in (segment := networkx.node_connected_component(graph, a)):
            side = side_of(graph.subgraph(segment), a, b)
            graph.remove_edges_from(list(networkx.edge_boundary(graph, side)))
    names: dict[int, int] = {}
    for segment in networkx.connected_components(graph):
        names |= dict.fromkeys(segment, min(segment))
    return {"id": members["id"], "to": np.array([names[n] for n in members["id"].tolist()], "u8")}


def side_of(graph: Any, a: int, b: int) -> set[int]:
    """What goes with `b` when the edges of least `capacity` that part it from `a` are cut."""
    import networkx

    return set(networkx.minimum_cut(graph, a, b)[1][1])


@dataclass(frozen=True)
class Renaming:
    """The table in which an edited run lists the new segment of each supervoxel that it touched."""

    output: Store
    digest: str

    def load(self) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """A function from supervoxels and their old segments to their new ones."""
        rows = read_parquet(self.output, RENAMED)
        return lambda supervoxels, segments: np.where(
            np.isin(supervoxels, rows["id"]), lookup(rows["id"], rows["to"], supervoxels), segments
        )
