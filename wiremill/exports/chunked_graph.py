"""Supervoxels, edges and components, as PyChunkedGraph's ingest reads them."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import zstandard

from wiremill.engine.stage import Feed, Stage, Wave
from wiremill.errors import WiremillError
from wiremill.exports.protobuf import field, varints
from wiremill.proofreading.divisions import first_voxels
from wiremill.segmentation.edges import Edges
from wiremill.segmentation.learned.join_table import JoinTable
from wiremill.segmentation.weights import ONE, to_weights
from wiremill.volumes.box import Box, Triple, flip, triple
from wiremill.volumes.grid import Grid
from wiremill.volumes.layer import Layer
from wiremill.volumes.resample import read_voxels
from wiremill.volumes.rows import Rows, concatenate, fold, group_starts, take

CHUNK = (256, 256, 256)
LAYER_BITS, PLACE_BITS, _PIECE_BITS = 8, 10, 26
_STEPS = ((0, 0, 1), (0, 1, 0), (1, 0, 0))


@dataclass(frozen=True, kw_only=True)
class ChunkedGraph(Stage):
    """Write the supervoxel graph for PyChunkedGraph.

    PyChunkedGraph's supervoxels end at the faces of its chunks, so ours are cut into pieces there.
    A piece's id holds its chunk and its rank in that chunk. `links` are the pairs of supervoxels
    that edits have merged, and that may not touch.
    """

    name = "pychunkedgraph"
    outputs = ("supervoxels", "edges", "components")
    slots: ClassVar = {"pieces": "cpu", "edges": "cpu"}

    supervoxels: Feed
    segmentation: Feed
    affinities: Edges
    chunk: Triple
    votes: JoinTable | None = None
    links: tuple[tuple[int, int], ...] = ()

    @cached_property
    def grid(self) -> Grid:
        grid = Grid(self.supervoxels.box, self.chunk)
        if max(grid.shape) > 1 << PLACE_BITS:
            raise WiremillError(f"ids have room for {1 << PLACE_BITS} chunks a side; choose larger")
        return grid

    def layers(self) -> list[Layer]:
        resolution = self.supervoxels.layer.resolution
        return [Layer.new(self.output / "supervoxels", self.grid, resolution, "uint64")]

    def waves(self) -> list[Wave]:
        return [
            Wave.over("pieces", self.grid, self.name_pieces, 30, 40),
            Wave.over("edges", self.grid, self.write_graph, 60, 120),
        ]

    def name_pieces(self, index: int) -> None:
        """Write a chunk's pieces, and note the supervoxel and the segment of each."""
        box = self.grid.box(index)
        labels, supervoxels = self.supervoxels.layer.read_labels(box)
        ids = _piece_ids(self.grid, index, len(supervoxels))
        segments = np.zeros_like(ids)
        segments[labels] = self.segmentation.layer.read(box)
        self.layers()[0].write_labels(box, labels, ids)
        pieces = {"id": ids, "supervoxel": supervoxels, "segment": segments}
        self.scratch.put_arrays(f"pieces/{index}", take(pieces, ids != 0))

    def write_graph(self, index: int) -> None:
        """Write a chunk's edges, and the groups of pieces that are in one segment.

        The ingest takes three kinds of edges: within the chunk, to the same supervoxel in another
        chunk, and to other supervoxels there. The second kind has an infinite affinity.
        """
        box, local = self.grid.box(index), self.scratch.get_arrays(f"pieces/{index}")
        wider = box.grown((1, 1, 1), (1, 1, 1)) & self.grid.bounds
        near = (self.grid.neighbour(index, s) for s in (*_STEPS, *map(tuple, np.negative(_STEPS))))
        others = (self.scratch.get_arrays(f"pieces/{n}") for n in near if n is not None)
        pieces = concatenate([local, *others])

        layer = self.layers()[0]
        edges = _contacts(*layer.read_labels(wider), self.affinities.read(wider), local)
        if len(joins := self._joins(box)):
            ends = read_voxels(layer, joins.reshape(-1, 3)).reshape(-1, 2)
            far = {"id": ends[:, 1], "supervoxel": read_voxels(self.supervoxels.layer, joins[:, 1])}
            far["segment"] = read_voxels(self.segmentation.layer, joins[:, 1])
            pieces, edges = concatenate([pieces, far]), _bridged(edges, ends, local)
        pieces = fold(pieces, ("id",), {})
        # The ingest loses a piece that is in no edge.
        alone = np.setdiff1d(local["id"], np.append(edges["a"], edges["b"]))
        loops = {"a": alone, "b": alone, "sum": np.ones(len(alone)), "area": np.ones_like(alone)}
        edges = concatenate([edges, loops])
        a, b = (take(pieces, np.searchsorted(pieces["id"], edges[end])) for end in "ab")
        inside = np.isin(edges["b"], local["id"])
        cross = ~inside & (a["supervoxel"] == b["supervoxel"])
        edges["sum"][cross], edges["area"][cross] = np.inf, 1
        kinds = enumerate((inside, cross, ~inside & ~cross), 1)
        message = b"".join(field(number, _edges(take(edges, kind))) for number, kind in kinds)

        name = "_".join(map(str, flip(self.grid.cell(index))))
        self.output.put(f"edges/edges_{name}.proto.zst", zstandard.compress(message))
        members = concatenate([local, take(b, ~inside & (a["segment"] == b["segment"]))])
        self.output.put(f"components/components_{name}.proto", _components(members))

    def _joins(self, box: Box) -> np.ndarray:
        """The (join, 2, 3) voxels of learned joins and of links, from each end that is in `box`."""
        links = first_voxels(np.array(self.links, np.uint64).ravel(), self.grid.bounds)
        links = np.vstack([links.reshape(-1, 2, 3), links.reshape(-1, 2, 3)[:, ::-1]])
        links = links[box.holds(links[:, 0])]
        here, there = read_voxels(self.segmentation.layer, links.reshape(-1, 3)).reshape(-1, 2).T
        learned = [self.votes.within(box, self.segmentation.layer)["ends"]] if self.votes else []
        return np.vstack([links[here == there], *learned])


def ingestible(chunk: Triple, volume: Box) -> Triple:
    """A chunk size that gives `volume` at least two chunks, as one alone would have no root.

    It is `chunk` if that does, and otherwise has about half of the volume's longest side.
    """
    sides, longest = list(chunk), int(np.argmax(volume.shape))
    if len(Grid(volume, chunk)) == 1:
        half = -(-volume.shape[longest] // 2)
        sides[longest] = half if half < 16 else -(-half // 16) * 16
    return triple(sides)


def pieces_at(supervoxels: Layer, chunk: Triple, voxels: np.ndarray) -> np.ndarray:
    """The ids that an export with this `chunk` has at the (voxel, 3) rows of z, y, x."""
    grid, ids = Grid(supervoxels.bounds, chunk), np.zeros(len(voxels), np.uint64)
    homes = grid.index_of(voxels)
    for index in np.unique(homes).tolist():
        labels, found = supervoxels.read_labels(box := grid.box(index))
        ranks = labels[tuple((voxels[homes == index] - box.start).T)]
        ids[homes == index] = _piece_ids(grid, index, len(found))[ranks]
    return ids


def _piece_ids(grid: Grid, index: int, count: int) -> np.ndarray:
    """The PyChunkedGraph ids of a chunk's `count` labels, of which the first is background."""
    if count > 1 << _PIECE_BITS:
        raise WiremillError(
            f"{grid.box(index)} has more supervoxels than ids allow; choose smaller chunks"
        )
    z, y, x = grid.cell(index)
    ids = np.arange(count, dtype=np.uint64) | 1 << 56 | x << 46 | y << 36 | z << 26
    ids[0] = 0
    return ids


def _contacts(labels: np.ndarray, ids: np.ndarray, levels: np.ndarray, local: Rows) -> Rows:
    """The `area` in faces and the `sum` of affinities of each touching pair with a `local` piece.

    That piece is `a`. `ids[labels]` are the (z, y, x) pieces, and `levels` their (3, z, y, x)
    affinities.
    """
    is_local, parts = np.isin(ids, local["id"]), []
    for channel, step in enumerate(_STEPS):
        here = tuple(slice(n, None) for n in step)
        a, b = labels[here], labels[tuple(slice(None, -n or None) for n in step)]
        meeting = (a != b) & (a != 0) & (b != 0)
        a, b, level = a[meeting], b[meeting], levels[channel][here][meeting]
        swap = is_local[b] & (~is_local[a] | (b < a))
        rows = {"a": ids[np.where(swap, b, a)], "b": ids[np.where(swap, a, b)]}
        rows |= {"sum": to_weights(level) / ONE, "area": np.ones(len(a), np.uint64)}
        parts.append(take(rows, is_local[a] | is_local[b]))
    return fold(concatenate(parts), ("a", "b"), {"sum": np.add, "area": np.add})


def _bridged(edges: Rows, ends: np.ndarray, local: Rows) -> Rows:
    """Add the weakest of edges for each (join, 2) pair of pieces in `ends` that do not touch."""
    a, b = ends[~np.isin(ends[:, 1], local["id"]) | (ends[:, 0] < ends[:, 1])].T
    bridges = {"a": a, "b": b, "sum": np.full(len(a), 1 / 255), "area": np.ones_like(a)}
    return fold(concatenate([edges, bridges]), ("a", "b"), {})


def _edges(rows: Rows) -> bytes:
    """A protobuf message of edges: both ends, their mean affinity and their area."""
    columns = rows["a"], rows["b"], (rows["sum"] / rows["area"]).astype("<f4"), rows["area"]
    return b"".join(field(number, column.tobytes()) for number, column in enumerate(columns, 1))


def _components(members: Rows) -> bytes:
    """A protobuf message that gives, for each segment, its number of pieces and then their ids."""
    members = fold(members, ("segment", "id"), {})
    starts = group_starts(members["segment"])
    sizes = np.diff(starts, append=len(members["id"]))
    return field(1, varints(np.insert(members["id"], starts, sizes).tolist()))
