"""Propose cuts where agglomeration has joined an axon, a dendrite or glia."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from wiremill.engine.gather import Gather
from wiremill.engine.shuffle import SHUFFLE_SLOTS, Shuffle
from wiremill.engine.stage import Feed, Stage, Wave
from wiremill.review.overview import CORRECTIONS
from wiremill.segmentation.annotations import CLASSES, read_classes
from wiremill.segmentation.edges import Edges
from wiremill.segmentation.learned.join_table import JoinTable
from wiremill.segmentation.weights import to_weights
from wiremill.shapes.settings import SkeletonSettings
from wiremill.volumes.box import Box, Triple
from wiremill.volumes.csv_files import to_csv
from wiremill.volumes.grid import Grid
from wiremill.volumes.id_shards import count_shards
from wiremill.volumes.rows import Rows, concatenate, fold, groups, take

COLUMNS = ("action", "a", "b", "segment", "gain", "class_a", "class_b", "x", "y", "z")
_VOXELS_PER_ROW, _ROW_BYTES = 2000, 120
_AROUND = (3, 9, 9)  # the voxels that vote on a node's class
_SPACING = 100  # nm of a skeleton that count as one node


@dataclass(frozen=True, kw_only=True)
class Corrections(Stage):
    """Propose cuts where cells were merged by mistake.

    `survey` sends rows to the task of `cut` that owns their segment. A row with `a` equal to `b`
    counts the skeleton's nodes in that supervoxel by class. Any other is a contact.
    """

    name = "corrections"
    outputs = (CORRECTIONS,)
    slots: ClassVar = dict.fromkeys(("survey", *SHUFFLE_SLOTS, "cut", "collect", "list"), "cpu")

    segmentation: Feed
    supervoxels: Feed
    semantic: Feed
    edges: Edges
    chunk: Triple
    min_gain: int
    votes: JoinTable | None = None

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.segmentation.box, self.chunk)

    @cached_property
    def shuffle(self) -> Shuffle:
        rows, senders = self.grid.bounds.size / _VOXELS_PER_ROW, len(self.grid)
        buckets, sent = count_shards(rows, 5e5), _ROW_BYTES * rows / senders
        return Shuffle(self.scratch, "survey", senders, buckets, "segment", sent)

    @property
    def cuts(self) -> Gather:
        return Gather(self.scratch, "collect", self.shuffle.buckets, self._cuts_in)

    def _cuts_in(self, bucket: int) -> Rows:
        cuts = self.scratch.get_arrays(f"cut/{bucket}")["cuts"]
        return {"cuts": cuts.reshape(-1, len(COLUMNS))}

    def waves(self) -> list[Wave]:
        rows = self.shuffle.receiver_bytes / _ROW_BYTES
        return [
            Wave.over("survey", self.grid, self.survey, 120, 700),
            *self.shuffle.waves("cut", self.cut, 3e8 + 1e3 * rows, 2e-5 * rows),
            *self.cuts.waves(1e4),
            Wave("list", 1, self.publish, 3e8, 0.01 * self.cuts.files),
        ]

    def survey(self, index: int) -> None:
        from wiremill.segmentation.ffn.resegmentation import decision_points

        box = self.grid.box(index)
        wide = box.grown((1, 1, 1), (0, 0, 0)) & self.grid.bounds
        (labels, ids), levels = self.supervoxels.layer.read_labels(wide), self.edges.read(wide)
        segments = np.zeros_like(ids)
        segments[labels] = self.segmentation.layer.read(wide)
        in_box = np.zeros(wide.shape, bool)
        in_box[box.within(wide)] = True
        pairs = decision_points(labels, to_weights(levels) * in_box)
        pairs = take(pairs, segments[pairs["a"]] == segments[pairs["b"]])
        classes = read_classes(self.semantic.layer, box, self.segmentation.layer.resolution)
        nodes = self._nodes(labels[box.within(wide)], segments, classes)
        every, none = np.arange(1, len(ids)), np.zeros((len(pairs["a"]), len(CLASSES)))
        a, b = (np.append(pairs[end], every) for end in "ab")
        rows = {
            "segment": segments[a],
            "a": ids[a],
            "b": ids[b],
            "nodes": np.vstack([none, nodes[1:]]),
        }
        rows["weight"] = np.pad(np.rint(pairs["mean"] * pairs["count"]), (0, len(every)))
        rows["voxel"] = np.pad(pairs["voxel"] + wide.start, [(0, len(every)), (0, 0)])
        if self.votes:
            joins = self.votes.within(box, self.segmentation.layer)
            joins = take(joins, joins["a"] < joins["b"])
            nothing = np.zeros((len(joins["a"]), len(CLASSES)))
            joins |= {"nodes": nothing, "weight": nothing[:, 0], "voxel": joins["ends"][:, 0]}
            rows = concatenate([rows, joins])
        self.shuffle.send(index, rows)

    def cut(self, index: int) -> None:
        ways = {"nodes": np.add, "weight": np.add}
        rows = fold(self.shuffle.receive(index), ("segment", "a", "b"), ways)
        found: list[list[object]] = []
        for members in groups(rows["segment"]):
            found += _cuts_of(take(rows, members), self.min_gain)
        self.scratch.put_arrays(f"cut/{index}", {"cuts": np.array(found, str)})

    def publish(self, index: int) -> None:
        """The segments with the best cuts come first, each with its cuts in their order."""
        cuts, best = self.cuts.receive()["cuts"].tolist(), dict[str, int]()
        for _, _, _, segment, gain, *_ in cuts:
            best[segment] = max(best.get(segment, 0), int(gain))
        self.output.put(
            CORRECTIONS, to_csv(COLUMNS, sorted(cuts, key=lambda cut: (-best[cut[3]], int(cut[3]))))
        )

    def _nodes(self, labels: np.ndarray, segments: np.ndarray, classes: np.ndarray) -> np.ndarray:
        """The length of skeleton in each supervoxel, as (label, class) in units of `_SPACING`."""
        from wiremill.shapes.teasar import trace

        resolution, whole = self.segmentation.layer.resolution, Box.at((0, 0, 0), labels.shape)
        cells = np.unique(segments, return_inverse=True)[1].astype(np.uint32)[labels]
        nodes = np.zeros((len(segments), len(CLASSES)))
        for cell, tree in trace(cells, (0, 0, 0), [], resolution, SkeletonSettings()):
            for start, end in tree["voxels"][tree["edges"]]:
                near = (Box.around(start, _AROUND) & whole).within(whole)
                kind = np.bincount(classes[near][cells[near] == cell]).argmax()
                length = np.linalg.norm((end - start) * resolution)
                nodes[labels[tuple(start)], kind] += length / _SPACING
        return nodes


def _cuts_of(rows: Rows, min_gain: int) -> Iterator[list[object]]:
    """The `COLUMNS` of each cut that is proposed for one segment, from its rows."""
    import networkx

    from wiremill.proofreading.corrections import propose_cuts

    counted, contacts = take(rows, rows["a"] == rows["b"]), take(rows, rows["a"] != rows["b"])
    nodes = dict(zip(counted["a"].tolist(), counted["nodes"].round().astype(int), strict=True))
    graph, columns = networkx.Graph(), ("a", "b", "weight", "voxel")
    for a, b, weight, voxel in zip(*(contacts[key].tolist() for key in columns), strict=True):
        graph.add_edge(a, b, capacity=int(weight) + 1, voxel=voxel)
    for a, b, gain, classes in propose_cuts(graph, nodes, min_gain):
        names, place = (CLASSES[kind] for kind in classes), graph.edges[a, b]["voxel"][::-1]
        yield ["cut", a, b, rows["segment"][0], gain, *names, *place]
