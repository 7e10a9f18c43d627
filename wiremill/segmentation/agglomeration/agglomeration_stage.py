"""From supervoxels to segments. Kernels are imported by the tasks, so that planning is quick."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from wiremill.engine.stage import Feed, Wave
from wiremill.segmentation.agglomeration.shared_steps import Step
from wiremill.segmentation.annotations import FoundSomata, Somata, read_classes
from wiremill.segmentation.ffn.merge_decisions import Verdicts, for_threshold
from wiremill.segmentation.learned.join_table import JoinTable, with_votes
from wiremill.segmentation.octree import costs
from wiremill.segmentation.octree.leaf import Leaf
from wiremill.segmentation.octree.octree_stage import OctreeStage, wave_name
from wiremill.segmentation.octree.reach import pinned, top_node
from wiremill.segmentation.settings import SemanticConstraint, SizeConstraint
from wiremill.volumes.grid import Grid, Octree
from wiremill.volumes.layer import Layer
from wiremill.volumes.rows import Rows, Tables, concatenate, split
from wiremill.volumes.tables import write_parquet

if TYPE_CHECKING:
    from wiremill.segmentation.agglomeration.agglomeration import Outcome
    from wiremill.segmentation.agglomeration.constraints import MergeLimits

LEAST_GROUP = 4096  # rows
_FEW_NODES, _LARGEST_NODE = 512, 2e11  # for the top level; the latter in voxels


@dataclass(frozen=True, kw_only=True)
class Thresholded(OctreeStage):
    """Agglomeration at each of `thresholds`, from one region graph.

    Flood filling's `verdicts` and the classifier's `votes` enter as contacts. `judged_at` is the
    threshold for which the verdicts were given, if that is not among these.
    """

    cost = costs.AGGLOMERATION
    has_tables: ClassVar[bool] = False

    supervoxels: Feed
    semantic: Feed | None
    somata: Somata | FoundSomata | None
    size_constraint: SizeConstraint
    semantic_constraint: SemanticConstraint
    thresholds: tuple[float, ...]
    verdicts: tuple[Verdicts, ...] = ()
    judged_at: float | None = None
    votes: JoinTable | None = None

    @property
    def limits(self) -> MergeLimits:
        from wiremill.segmentation.agglomeration.constraints import MergeLimits

        return MergeLimits.of(self.size_constraint, self.semantic_constraint)

    def publish(self, level: int, index: int, graph: Rows, outcomes: list[Outcome]) -> None:
        """Write tables of what is final at a node; `graph` has contacts between supervoxels."""

    def large_tree(self, leaves: Grid) -> Octree:
        """A tree without a root. Its top level has few nodes, as each reads from every group."""
        tree = super().large_tree(leaves)
        if tree.is_nested:
            return tree
        for level in range(costs.CLOSING_LEVELS, tree.height - 1):
            next_voxels = tree.level(level + 1).box(0).size * leaves.box(0).size
            if len(tree.level(level)) <= _FEW_NODES or next_voxels > _LARGEST_NODE:
                return tree.up_to(level)
        return tree.up_to(tree.height - 1)

    def waves(self) -> list[Wave]:
        *lower, top, remap = super().waves()
        if self._in_rounds:
            top = costs.in_rounds(top, self.tree, self._least_rows, len(self.thresholds))
        return [*lower, top, remap]

    def leaf(self, index: int) -> None:
        from wiremill.segmentation.agglomeration import agglomeration, region_graph

        leaf, layer = Leaf(self.tree.leaves, index), self.supervoxels.layer
        labels, ids = layer.read_labels(leaf.box)
        levels = self.edges.read(leaf.box)
        classes = None
        if self.semantic:
            classes = read_classes(self.semantic.layer, leaf.box, layer.resolution)
        somata = self.somata.within(leaf.box) if self.somata else np.zeros((0, 3), int)
        if len(lost := somata[labels[tuple((somata - leaf.box.start).T)] == 0]):
            points = lost[:, ::-1].tolist()
            warnings.warn(f"cell-body points on background hold nothing: {points}", stacklevel=1)
        objects, contacts = region_graph.of_chunk(labels, ids, levels, leaf, classes, somata)
        near, far = region_graph.faces(labels, ids, levels, leaf)
        del levels, classes

        judged = [verdicts.contacts(leaf) for verdicts in self.verdicts]
        if self.votes:
            ends, joins = self.votes.of_leaf(leaf)
            objects = concatenate([objects, region_graph.empty_objects(ends["id"], objects) | ends])
            objects, contacts = agglomeration.combine(objects, [with_votes(contacts), joins])
        graphs = [(objects, self._with_verdicts(contacts, judged, t)) for t in self.thresholds]
        outcomes, rest = self._decide(0, index, graphs, contacts)
        renamed = [outcome.renamed(ids) for outcome in outcomes]
        self.save_labels(index, labels, renamed, [outcome.objects["id"] for outcome in outcomes])
        self.save_leaf(index, rest, near, far)

    def node(self, level: int, index: int) -> None:
        from wiremill.segmentation.agglomeration import agglomeration, region_graph

        if level == self.tree.height and self._in_rounds:
            self._settle(index)
            return
        given, faces = self.receive(level, index)
        seams = [region_graph.sew(*face) for face in faces]
        seams = [with_votes(rows) for rows in seams] if self.votes else seams
        graphs = [
            agglomeration.combine(given.pop(f"objects_{n}"), [given.pop(f"contacts_{n}"), *seams])
            for n in range(len(self.thresholds))
        ]
        unmerged = agglomeration.add_up([given.pop("partial"), *seams])
        outcomes, rest = self._decide(level, index, graphs, unmerged)
        for number, outcome in enumerate(outcomes):
            self.save_renames(level, index, number, outcome.renames)
        self.send(level, index, rest)

    def echo(self, items: Rows) -> Rows:
        return items | {name: items[name] * 0 for name in ("voxels", "somata", "classes")}

    @property
    def _in_rounds(self) -> bool:
        return len(self.tree.level(self.tree.height)) > 1

    @property
    def _least_rows(self) -> int:
        """The rows of a group that takes as much memory as a leaf."""
        leaf_bytes = self.tree.leaves.box(0).size * self.cost.leaf_bytes
        return max(int(leaf_bytes / costs.BYTES_PER_GROUP_ROW), LEAST_GROUP)

    def _settle(self, index: int) -> None:
        """Take part in the rounds, and store what they leave for one node of the top level."""
        from wiremill.segmentation.agglomeration.rounds import Rounds

        level, outcomes = self.tree.height, []
        for number, threshold in enumerate(self.thresholds):
            folder, given = self.scratch / f"rounds_{number}", partial(self._graph, number)
            rounds = Rounds(folder, self.tree, given, threshold, self.limits, self._least_rows)
            outcomes.append(rounds.outcome(index))
            self.save_renames(level, index, number, outcomes[-1].renames)
        if self.has_tables:
            self.publish(level, index, self._last_contacts(index), outcomes)

    def _graph(self, number: int, index: int) -> tuple[Rows, Rows]:
        from wiremill.segmentation.agglomeration.agglomeration import combine

        given, _ = self.receive(self.tree.height, index)
        return combine(given[f"objects_{number}"], [given[f"contacts_{number}"]])

    def _last_contacts(self, index: int) -> Rows:
        """The contacts of supervoxels that no node held whole. Each goes to the home of its `a`."""
        from wiremill.segmentation.agglomeration.agglomeration import add_up

        level, count = self.tree.height, len(self.tree.level(self.tree.height))

        def send(node: int) -> list[Tables]:
            rows = add_up([self.receive(level, node)[0]["partial"]])
            homes = top_node(self.tree, rows["a"] - np.uint64(1))
            return [{"contacts": share} for share in split(rows, homes, count)]

        sent = Step(self.scratch / "last_contacts", count, send)
        sent.complete(index)
        return add_up([sent.joined(index)["contacts"]])

    def _with_verdicts(self, contacts: Rows, verdicts: list[Rows], threshold: float) -> Rows:
        from wiremill.segmentation.agglomeration.agglomeration import add_up

        if self.judged_at is not None and self.judged_at != threshold:
            verdicts = [for_threshold(rows, self.judged_at, threshold) for rows in verdicts]
        return add_up([contacts, *verdicts]) if verdicts else contacts

    def _decide(
        self, level: int, index: int, graphs: list[tuple[Rows, Rows]], unmerged: Rows
    ) -> tuple[list[Outcome], Tables]:
        """Agglomerate a node's graph for each threshold. Returns the outcomes, and what passes on.

        `unmerged` are the contacts between its supervoxels, for the table of the region graph.
        """
        from wiremill.segmentation.agglomeration.agglomeration import agglomerate, split_idle

        node, outcomes, rest = self.tree.node(level, index), [], Tables()
        for number, (graph, threshold) in enumerate(zip(graphs, self.thresholds, strict=True)):
            outcome = agglomerate(*graph, pinned(graph[0], node), threshold, self.limits)
            outcomes.append(outcome)
            rest |= {f"objects_{number}": outcome.objects, f"contacts_{number}": outcome.contacts}
        objects = graphs[0][0]
        finished, rest["partial"] = split_idle(unmerged, objects["id"][~pinned(objects, node)])
        self.publish(level, index, finished, outcomes)
        return outcomes, rest


class Draft(Thresholded):
    """Make the sure merges of supervoxels first."""

    name = "draft"
    outputs = ("draft",)
    serves = "agglomeration"

    def layers(self) -> list[Layer]:
        return [self.label_layer("draft")]


class Agglomeration(Thresholded):
    """Merge supervoxels into cells."""

    name = "agglomeration"
    has_tables = True
    outputs = (
        "segmentation",
        "segments.parquet",
        "region_graph.parquet",
        "merges.parquet",
        "rejected_merges.parquet",
    )

    def layers(self) -> list[Layer]:
        return [self.label_layer("segmentation")]

    def publish(self, level: int, index: int, graph: Rows, outcomes: list[Outcome]) -> None:
        from wiremill.segmentation.agglomeration.tables import output_tables

        for name, rows in output_tables(graph, outcomes[0], self.limits).items():
            if level == self.tree.height or len(next(iter(rows.values()))):
                write_parquet(self.output / name, f"{wave_name(level)}-{index}.parquet", rows)


class Sweep(Thresholded):
    """Merge supervoxels at other thresholds, to compare."""

    name = "sweep"
    outputs = ("sweep",)

    def layers(self) -> list[Layer]:
        return [self.label_layer(f"sweep/{threshold}") for threshold in self.thresholds]
