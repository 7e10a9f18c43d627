"""Score layers chunk by chunk, as a stage or at once."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from wiremill.engine.stage import Feed, Stage, Wave
from wiremill.errors import WiremillError
from wiremill.review import metrics
from wiremill.volumes.box import Box, describe
from wiremill.volumes.grid import Grid
from wiremill.volumes.layer import Layer
from wiremill.volumes.rows import flatten, unflatten

SCORES = "scores.json"
SCORES_VERSION = 1
_CHUNK = (32, 512, 512)


def shared_grid(segmentation: Layer, box: Box, truth: Layer) -> Grid:
    """Chunks of the part of `box` that has truth."""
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
    segmentation: Layer, truth: Layer, track: Callable[[Grid], Iterable[Box]] = iter
) -> dict[str, float]:
    boxes = track(shared_grid(segmentation, segmentation.bounds, truth))
    tables = (metrics.overlaps(segmentation.read(box), truth.read(box)) for box in boxes)
    return metrics.scores(metrics.add_up(tables))


@dataclass(frozen=True)
class Score(Stage):
    """Scores the segmentation, which comes first in `segmentations`, and each of the sweep's."""

    name = "score"
    outputs = (SCORES,)
    slots: ClassVar = {"overlaps": "cpu", "total": "highmem"}

    truth: Feed
    segmentations: tuple[Feed, ...]
    thresholds: tuple[float, ...]

    @cached_property
    def grid(self) -> Grid:
        first = self.segmentations[0]
        return shared_grid(first.layer, first.box, self.truth.layer)

    def waves(self) -> list[Wave]:
        ns = 30 * (1 + len(self.segmentations))
        return [
            Wave.over("overlaps", self.grid, self.count, 40, ns),
            Wave("total", 1, self.total, 2e8 + 1e5 * len(self.grid), 1e-3 * len(self.grid)),
        ]

    def count(self, index: int) -> None:
        box = self.grid.box(index)
        truth = self.truth.layer.read(box)
        tables = (metrics.overlaps(feed.layer.read(box), truth) for feed in self.segmentations)
        named = {str(number): table for number, table in enumerate(tables)}
        self.scratch.put_arrays(f"overlaps/{index}", flatten(named))

    def total(self, index: int) -> None:
        def score(number: int) -> dict[str, float]:
            parts = (self.scratch.get_arrays(f"overlaps/{part}") for part in range(len(self.grid)))
            return metrics.scores(metrics.add_up(unflatten(part)[str(number)] for part in parts))

        sweep = [{"threshold": t, **score(number)} for number, t in enumerate(self.thresholds, 1)]
        self.output.put_json(SCORES, {"format_version": SCORES_VERSION, **score(0), "sweep": sweep})
