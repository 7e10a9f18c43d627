"""From supervoxels to segments. Kernels are imported by the tasks, so that planning is quick."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from wiremill.engine.stage import Feed
from wiremill.segmentation.annotations import Somata, read_classes
from wiremill.segmentation.ffn.merge_decisions import Verdicts, for_threshold
from wiremill.segmentation.learned.votes import Votes, with_votes
from wiremill.segmentation.octree import costs
from wiremill.segmentation.octree.leaf import Leaf
from wiremill.segmentation.octree.octree_stage import OctreeStage, wave_name
from wiremill.segmentation.settings import SemanticConstraint, SizeConstraint
from wiremill.volumes.layer import Layer
from wiremill.volumes.rows import Rows, concatenate, lookup, take
from wiremill.volumes.tables import write_parquet

if TYPE_CHECKING:
    from wiremill.segmentation.agglomeration.agglomeration import Outcome
    from wiremill.segmentation.agglomeration.constraints import MergeLimits


@dataclass(frozen=True, kw_only=True)
class Thresholded(OctreeStage):
    """Agglomeration at each of `thresholds`, from one region graph.

    `judged_at` is the threshold for which `verdicts` were given, if that is not among these.
    """

    cost = costs.AGGLOMERATION
    fact_names = (
        "edges chunk supervoxels semantic "
        "somata size_constraint semantic_constraint thresholds verdicts"
    )

    supervoxels: Feed
    semantic: Feed | None
    somata: Somata | None
    size_constraint: SizeConstraint
    semantic_constraint: SemanticConstraint
    thresholds: tuple[float, ...]
    verdicts: tuple[Verdicts, ...] = ()
    judged_at: float | None = None
    votes: Votes | None = None

    @property
    def limits(self) -> MergeLimits:
        from wiremill.segmentation.agglomeration.constraints import MergeLimits

        return MergeLimits.of(self.size_constraint, self.semantic_constraint)

    def publish(self, level: int, index: int, graph: Rows, outcomes: list[Outcome]) -> None:
        """Receives what is final at a node, and its finished contacts between supervoxels."""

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
        objects, contacts = region_graph.survey(labels, ids, levels, leaf, classes, somata)
        self.save_faces(index, *region_graph.faces(labels, ids, levels, leaf))
        del levels, classes

        judged = [verdicts.contacts(leaf) for verdicts in self.verdicts]
        due, later = _split(judged, 0)
        if self.votes:
            joins = self.votes.of_leaf(leaf, objects)
            within, later["seams"] = (
                take(joins, (joins["level"] > 0) == up) for up in (False, True)
            )
            contacts = agglomeration.add_up([with_votes(contacts), within])
        graphs = [
            (objects, agglomeration.add_up([contacts, *self._at(own, due)]) if due else contacts)
            for own in self.thresholds
        ]
        outcomes = self._decide(0, index, graphs, contacts, later)
        renamed = [
            lookup(outcome.renames["id"], outcome.renames["to"], ids) for outcome in outcomes
        ]
        self.save_labels(index, labels, renamed, [outcome.objects["id"] for outcome in outcomes])

    def node(self, level: int, index: int) -> None:
        from wiremill.segmentation.agglomeration import agglomeration, region_graph

        below = self.tree.children(level, index)
        children = [self.load(level - 1, child, "rest") for child in below]
        if level == 1:
            faces = (face for number in below for face in self.near_faces(number))
            seams = concatenate(region_graph.sew(*face) for face in faces)
            if self.votes:
                seams = concatenate([with_votes(seams), *(child["seams"] for child in children)])
        else:
            seams = concatenate(child["seams"] for child in children)
        due = take(seams, seams["level"] == level)
        judged, later = _split([child["judged"] for child in children if self.verdicts], level)
        graphs = [
            agglomeration.gather(
                [child[f"objects_{number}"] for child in children],
                [*(child[f"contacts_{number}"] for child in children), due, *self._at(own, judged)],
            )
            for number, own in enumerate(self.thresholds)
        ]
        partial = agglomeration.add_up([*(child["partial"] for child in children), due])
        later["seams"] = take(seams, seams["level"] > level)
        for number, outcome in enumerate(self._decide(level, index, graphs, partial, later)):
            self.save_renames(level, index, number, outcome.renames)

    def _at(self, threshold: float, verdicts: list[Rows]) -> list[Rows]:
        if self.judged_at is None or self.judged_at == threshold:
            return verdicts
        return [for_threshold(rows, self.judged_at, threshold) for rows in verdicts]

    def _decide(
        self,
        level: int,
        index: int,
        graphs: list[tuple[Rows, Rows]],
        unmerged: Rows,
        rest: dict[str, Rows],
    ) -> list[Outcome]:
        """Agglomerate, and store what passes up. `unmerged` are contacts between supervoxels."""
        from wiremill.segmentation.agglomeration.agglomeration import agglomerate, split_finished

        outcomes = []
        for number, (graph, threshold) in enumerate(zip(graphs, self.thresholds, strict=True)):
            outcomes.append(outcome := agglomerate(*graph, level, threshold, self.limits))
            rest |= {f"objects_{number}": outcome.objects, f"contacts_{number}": outcome.contacts}
        finished, rest["partial"] = split_finished(unmerged, graphs[0][0], level)
        self.publish(level, index, finished, outcomes)
        self.save(level, index, "rest", rest)
        return outcomes


def _split(verdicts: list[Rows], level: int) -> tuple[list[Rows], dict[str, Rows]]:
    """Those that are due at `level`, and the table of those that pass up."""
    if not verdicts:
        return [], {}
    rows = concatenate(verdicts)
    return [take(rows, rows["level"] == level)], {"judged": take(rows, rows["level"] > level)}


class Draft(Thresholded):
    """The merges that mean affinity is sure of, before the rest are judged."""

    name = "draft"
    outputs = ("draft",)
    serves = "agglomeration"

    def layers(self) -> list[Layer]:
        return [self.label_layer("draft")]


class Agglomeration(Thresholded):
    name = "agglomeration"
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
    name = "sweep"
    outputs = ("sweep",)

    def layers(self) -> list[Layer]:
        return [self.label_layer(f"sweep/{threshold}") for threshold in self.thresholds]
