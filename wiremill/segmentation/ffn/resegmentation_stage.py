"""Flood filling as the judge of contacts between segments."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from wiremill.engine.stage import Feed, Stage, Wave
from wiremill.nets.inference.stage import TORCH_BYTES
from wiremill.segmentation.edges import Edges
from wiremill.segmentation.ffn.ffn_input import FloodInput
from wiremill.segmentation.ffn.merge_decisions import verdict_rows
from wiremill.segmentation.settings import Criteria, Hybrid
from wiremill.segmentation.weights import ONE, to_weights
from wiremill.volumes.box import Box, flip, triple
from wiremill.volumes.grid import Grid
from wiremill.volumes.rows import Rows, take
from wiremill.volumes.tables import write_parquet

if TYPE_CHECKING:
    from wiremill.segmentation.ffn.resegmentation import Trial

VERDICTS = "verdicts.parquet"
_LEAST_EDGES = 8  # a smaller contact is where two cells graze


@dataclass(frozen=True, kw_only=True)
class Resegmentation(Stage):
    """Test by flood filling which neighbours are one cell.

    A chunk judges the contacts between `segments` whose decision points it holds. With `hybrid`,
    those are the uncertain ones that matter most, up to its share of the budget.
    """

    name = "resegmentation"
    outputs = (VERDICTS,)
    serves = "agglomeration"
    slots: ClassVar = {"judge": "gpu"}

    flooded: FloodInput
    segments: Feed
    supervoxels: Feed
    edges: Edges
    threshold: float
    criteria: Criteria
    hybrid: Hybrid | None

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.segments.box, flip(self.flooded.settings.chunk_size))

    def waves(self) -> list[Wave]:
        voxels, shrink = self.grid.bounds.size, float(np.prod(self.flooded.step))
        contacts = self.hybrid.budget if self.hybrid else voxels / shrink / 1500
        per_voxel = 300 / shrink + 100 + TORCH_BYTES / self.grid.box(0).size
        ns = 3e3 / shrink + 1e8 * contacts / voxels
        return [Wave.over("judge", self.grid, self.judge, per_voxel, ns)]

    def judge(self, index: int) -> None:
        from wiremill.segmentation.ffn.resegmentation import Trial, decision_points

        box = self.grid.box(index)
        margin = triple(np.ceil(np.multiply(flip(self.criteria.radius), self.flooded.step)))
        wide = box.grown(margin, margin) & self.grid.bounds
        labels = self.segments.layer.read_labels(wide)[0]
        pairs = decision_points(labels, to_weights(self.edges.read(wide)) / np.float32(ONE))
        is_here = box.holds(pairs["voxel"] + wide.start)
        pairs = take(pairs, is_here & (pairs["count"] >= _LEAST_EDGES))
        if self.hybrid:
            pairs = self._most_uncertain(pairs, np.bincount(labels.ravel()), index, self.hybrid)
        trials, joined = self._try(pairs, labels, wide) if len(pairs["a"]) else ([], [])

        columns = np.array(trials).reshape(-1, len(Trial._fields)).T
        scores = dict(zip(Trial._fields, columns, strict=True))
        # Just above the threshold: after the sure merges, in order, and under the constraints.
        above = self.threshold + (1 - self.threshold) * (0.01 + 0.19 * scores["jaccard"])
        voxels, affinity = pairs["voxel"] + wide.start, np.where(joined, above, np.nan)
        rows = verdict_rows(voxels, pairs["channel"], affinity, self.supervoxels.layer)
        rows |= {"mean": pairs["mean"], **scores}
        write_parquet(self.output / VERDICTS, f"{index}.parquet", rows)

    def _most_uncertain(self, pairs: Rows, sizes: np.ndarray, index: int, hybrid: Hybrid) -> Rows:
        """A chunk's share of the budget: pairs near the threshold, and large by their `sizes`."""
        pairs = take(pairs, pairs["mean"] > self.threshold - hybrid.below)
        smaller = np.minimum(sizes[pairs["a"]], sizes[pairs["b"]])
        nearness = 1 - np.abs(pairs["mean"] - self.threshold) / (hybrid.below + 1e-9)
        order = np.argsort(-(nearness.clip(0) ** 4) * np.sqrt(smaller), kind="stable")
        before, up_to = (hybrid.budget * n // len(self.grid) for n in (index, index + 1))
        return take(pairs, order[: up_to - before])

    def _try(self, pairs: Rows, labels: np.ndarray, box: Box) -> tuple[list[Trial], list[bool]]:
        """Each pair's trial, and whether that or floods from their skeletons' ends join the two."""
        from wiremill.segmentation.ffn.resegmentation import Resegmenter
        from wiremill.shapes.teasar import endpoints

        prepared = self.flooded.prepare(box)
        small = prepared.to_net(labels)
        judge = Resegmenter(prepared.canvas(1), small, self.criteria, prepared.resolution)
        places = np.minimum(pairs["voxel"] // self.flooded.step, np.subtract(small.shape, 1))
        trials, linked = list(judge.pairs(pairs | {"voxel": places.astype(int)})), set()
        if not self.hybrid and self.criteria.endpoints < 1:
            linked = judge.endpoints(endpoints(small, prepared.resolution))
        tried = zip(trials, pairs["a"].tolist(), pairs["b"].tolist(), strict=True)
        return trials, [trial.joins(self.criteria) or (a, b) in linked for trial, a, b in tried]
