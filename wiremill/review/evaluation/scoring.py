"""Score a reconstruction chunk by chunk, as a stage or at once."""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from wiremill.engine.gather import Gather
from wiremill.engine.stage import Feed, Stage, Table, Wave
from wiremill.errors import WiremillError
from wiremill.review.evaluation import metrics
from wiremill.review.evaluation.skeleton_metrics import score_skeletons
from wiremill.review.evaluation.synapse_metrics import (
    MATCH_DISTANCE,
    read_synapses,
    score_synapses,
    where_complete,
)
from wiremill.shapes.swc import read_swc
from wiremill.volumes.box import Box, describe
from wiremill.volumes.grid import Grid
from wiremill.volumes.layer import Layer
from wiremill.volumes.rows import Rows, concatenate, flatten, take, unflatten
from wiremill.volumes.store import pack

SCORES = "scores.json"
SCORES_VERSION = 1
_CHUNK = (32, 512, 512)


@dataclass(frozen=True)
class Listed:
    """Ground truth that comes as files of synapses or skeletons, by URL.

    `digest` stands for their content. With `complete`, synapses are scored only where that layer is
    not 0.
    """

    synapses: str | None
    skeletons: str | None
    digest: str
    complete: Layer | None = None

    @classmethod
    def open(cls, synapses: str | None, skeletons: str | None) -> Self:
        digest = hashlib.sha256(pack(read_synapses(synapses)) if synapses else b"")
        for nodes, edges in read_swc(skeletons) if skeletons else ():
            digest.update(nodes.tobytes() + edges.tobytes())
        return cls(synapses, skeletons, digest.hexdigest()[:16])

    def score(
        self, layer: Layer, box: Box, overlaps: Rows | None, found: str | None, distance: float
    ) -> dict[str, Any]:
        """Score the segmentation `layer` and the synapses at the URL `found`, within `box`.

        Synapses match within `distance` nm. Without `overlaps`, segments are taken to have the true
        cells' ids.
        """
        scores: dict[str, Any] = {}
        if self.skeletons:
            scores |= score_skeletons(read_swc(self.skeletons), layer, box)
        if self.synapses and found:
            predicted, true = (read_synapses(url, box) for url in (found, self.synapses))
            if self.complete:
                predicted, true = where_complete(predicted, true, self.complete, distance)
                if not len(true["x"]):
                    raise WiremillError(f"{self.complete.store} is 0 at every listed synapse")
            scores |= score_synapses(predicted, true, layer.resolution, overlaps, distance)
        return scores


def shared_grid(segmentation: Layer, box: Box, truth: Layer) -> Grid:
    """The chunks of the part of `box` that has truth. Layers that do not fit are refused."""
    for layer in (segmentation, truth):
        if layer.channels != 1 or np.dtype(layer.dtype).kind == "f":
            raise WiremillError(f"{layer.store} is not a layer of labels")
    if not np.allclose(segmentation.resolution, truth.resolution, rtol=1e-3):
        raise WiremillError(
            f"the truth's voxels are {describe(truth.resolution)} nm, "
            f"but the segmentation's are {describe(segmentation.resolution)} nm"
        )
    if not (box & truth.bounds).size:
        raise WiremillError(f"the truth covers {truth.bounds}, which is outside {box}")
    return Grid(box & truth.bounds, _CHUNK)


def evaluate(
    segmentation: Layer,
    truth: Layer | None,
    listed: Listed,
    synapses: str | None = None,
    distance: float = MATCH_DISTANCE,
    within: Box | None = None,
    track: Callable[[Grid], Iterable[Box]] = iter,
) -> dict[str, Any]:
    """Score a segmentation and its `synapses` in this process, as `wiremill evaluate` does.

    If `truth` is given, everything is scored only where that layer has voxels. `track` may show
    progress over the chunks.
    """
    within = (within or segmentation.bounds) & segmentation.bounds
    if truth is None:
        return listed.score(segmentation, within, None, synapses, distance)
    grid = shared_grid(segmentation, within, truth)
    tables = (metrics.overlaps(segmentation.read(b), truth.read(b), b.start) for b in track(grid))
    table = metrics.add_up(tables)
    scores = metrics.scores(table)
    scores |= listed.score(segmentation, grid.bounds, table, synapses, distance)
    return scores | metrics.worst_errors(table)


@dataclass(frozen=True, kw_only=True)
class Score(Stage):
    """Score the reconstruction against the ground truth.

    `segmentations` has the run's segmentation first, and then one for each of the sweep's
    `thresholds`.
    """

    name = "score"
    outputs = (SCORES,)
    slots: ClassVar = {"overlaps": "cpu", "gather": "cpu", "total": "highmem"}

    truth: Feed
    listed: Listed
    segmentations: tuple[Feed, ...]
    thresholds: tuple[float, ...]
    synapses: Table | None

    @cached_property
    def grid(self) -> Grid:
        first = self.segmentations[0]
        return shared_grid(first.layer, first.box, self.truth.layer)

    @property
    def overlaps(self) -> Gather:
        """The sum of all chunks' overlaps. Each row has the `number` of its segmentation."""
        return Gather(self.scratch, "gather", len(self.grid), self._overlaps_in, _add_up)

    def _overlaps_in(self, index: int) -> Rows:
        tables = unflatten(self.scratch.get_arrays(f"overlaps/{index}"))
        return concatenate(
            rows | {"number": np.full(len(rows["voxels"]), int(number), np.uint16)}
            for number, rows in tables.items()
        )

    def waves(self) -> list[Wave]:
        ns, part_bytes = 30 * (1 + len(self.segmentations)), 1e5 * len(self.segmentations)
        memory, seconds = 2e8 + part_bytes * len(self.grid), 1e-3 * len(self.grid)
        return [
            Wave.over("overlaps", self.grid, self.count, 40, ns),
            *self.overlaps.waves(part_bytes),
            Wave("total", 1, self.total, memory, seconds),
        ]

    def count(self, index: int) -> None:
        box = self.grid.box(index)
        truth = self.truth.layer.read(box)
        tables = (metrics.overlaps(f.layer.read(box), truth, box.start) for f in self.segmentations)
        named = {str(number): table for number, table in enumerate(tables)}
        self.scratch.put_arrays(f"overlaps/{index}", flatten(named))

    def total(self, index: int) -> None:
        rows = self.overlaps.receive()

        def overlaps(number: int) -> Rows:
            return take(rows, rows["number"] == number)

        table = overlaps(0)
        found = self.synapses.store.url if self.synapses else None
        scores = {"format_version": SCORES_VERSION, **metrics.scores(table)}
        scores |= self.listed.score(
            self.segmentations[0].layer, self.grid.bounds, table, found, MATCH_DISTANCE
        )
        others = enumerate(self.thresholds, 1)
        sweep = [{"threshold": value, **metrics.scores(overlaps(n))} for n, value in others]
        self.output.put_json(SCORES, scores | metrics.worst_errors(table) | {"sweep": sweep})


def _add_up(parts: Iterable[Rows]) -> Rows:
    return metrics.add_up(parts, "number")
