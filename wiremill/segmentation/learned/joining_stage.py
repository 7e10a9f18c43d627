"""From the draft that mean affinity makes, to a table of the joins that the classifier judged."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from wiremill.engine.fetching import fetched_bytes, with_fetched
from wiremill.engine.stage import Feed, Stage, Wave
from wiremill.nets.models import Model
from wiremill.segmentation.learned.block_reader import BlockReader
from wiremill.segmentation.learned.join_table import ENDS, JOINS, JoinTable
from wiremill.segmentation.octree.costs import INTERPRETER
from wiremill.volumes.box import Box, Triple, triple
from wiremill.volumes.grid import Grid
from wiremill.volumes.resample import read_voxels
from wiremill.volumes.rows import Rows, concatenate, take
from wiremill.volumes.tables import write_parquet

if TYPE_CHECKING:
    from wiremill.segmentation.learned.rounds import Round

LEAST_LISTED = 0.01
_BLOCK, _CUBIC_BLOCK = (96, 512, 512), (256, 256, 256)  # at most, in the classifier's voxels
_MARGIN, _WIDEST_MARGIN = 600, 56  # in nm, and in the classifier's voxels


@dataclass(frozen=True, kw_only=True)
class Joining(Stage):
    """Judge by shape and texture which pieces are one cell.

    A task judges all within a margin around its block, and lists what has its home in the block.
    The blocks follow from the volume alone, so no setting of chunks changes the result.
    """

    name = "joining"
    outputs = (JOINS,)
    serves = "agglomeration"
    slots: ClassVar = {"judge": "cpu"}

    scene: BlockReader
    supervoxels: Feed
    model: Model
    probability: float

    @cached_property
    def grid(self) -> Grid:
        """As few blocks as may be, all of one size."""
        most = _CUBIC_BLOCK if self.model.card.architecture.isotropic else _BLOCK
        stride = self.scene.stride
        return Grid.even(self.supervoxels.box, triple(np.multiply(most, stride)), stride)

    @cached_property
    def margin(self) -> Triple:
        voxel = np.multiply(self.supervoxels.layer.resolution, self.scene.stride)
        return triple(np.ceil(_MARGIN / voxel).clip(1, _WIDEST_MARGIN) * self.scene.stride)

    @property
    def votes(self) -> JoinTable:
        return JoinTable(self.table(JOINS), self.grid.chunk, self.margin)

    def storage(self) -> float:
        return 0.01 * self.grid.bounds.size

    def waves(self) -> list[Wave]:
        widest = np.add(self.grid.chunk, np.multiply(self.margin, 2))
        read = float(np.minimum(widest, self.grid.bounds.shape).prod())
        seen = read / np.prod(self.scene.stride)
        memory = INTERPRETER + 2e8 + 22 * seen + fetched_bytes(self) * read
        seconds = 4e-8 * read + 2e-7 * seen
        return [Wave("judge", len(self.grid), self.judge, memory, seconds, self.grid)]

    def judge(self, index: int) -> None:
        from wiremill.segmentation.learned.classifier import Classifier
        from wiremill.segmentation.learned.rounds import rounds

        box = self.grid.box(index)
        view = box.grown(self.margin, self.margin) & self.grid.bounds
        tables, stage = [], with_fetched(self, view, self.supervoxels.layer.resolution)
        for last in rounds(
            stage.scene.statistics(view), Classifier.of(self.model), self.probability
        ):
            tables.append(self._rows(last, last.joined, view))
        tables.append(self._rows(last, last.probability >= LEAST_LISTED, view))
        rows = concatenate(tables)
        rows = take(rows, box.holds(rows.pop("home")))
        voxels = rows.pop("voxels")
        ids = read_voxels(stage.supervoxels.layer, voxels.reshape(-1, 3)).reshape(-1, 2)
        ends = dict[str, np.ndarray]()
        for side, (name, suffix) in enumerate(ENDS.items()):
            ends[name] = ids[:, side]
            ends |= {axis + suffix: voxels[:, side, 2 - n] for n, axis in enumerate("xyz")}
        write_parquet(self.output / JOINS, f"{index}.parquet", ends | rows)

    def _rows(self, judged: Round, wanted: np.ndarray, view: Box) -> Rows:
        pairs, shape = judged.pairs, self.scene.shape(view)
        ends = np.stack(np.unravel_index(pairs.ends[wanted], shape), -1)
        home = np.rint(pairs.home[wanted] / self.supervoxels.layer.resolution).astype(np.int64)
        return {
            "home": home + view.start,
            "voxels": ends * self.scene.stride + view.start,
            "probability": judged.probability[wanted],
            "joined": judged.joined[wanted],
            "affinity": pairs.mean[wanted].astype(np.float32),
            "smaller_volume": pairs.volume[wanted].astype(np.float32),
        }
