"""The kinds of labels that `adapt` learns from.

Each `read`s (z, y, x) ids, with 0 where it says nothing, and lists the boxes that are `painted`.
"""

from dataclasses import dataclass

import numpy as np

from wiremill.errors import WiremillError
from wiremill.proofreading.verdicts import Verdicts
from wiremill.volumes.box import Box, triple
from wiremill.volumes.layer import Layer

_LARGEST_LAYER = 10**10  # voxels; all are read once, to find the paint
_RING = 150  # nm around a finished cell, in which its neighbours count
_SAMPLED = 40  # places on finished cells


@dataclass(frozen=True)
class PaintedLayer:
    layer: Layer

    @property
    def name(self) -> str:
        return str(self.layer.store)

    @property
    def bounds(self) -> Box:
        return self.layer.bounds

    def read(self, box: Box) -> np.ndarray:
        return self.layer.read(box)

    def painted(self) -> list[Box]:
        if self.bounds.size > _LARGEST_LAYER:
            raise WiremillError(f"{self.name} is too large to search; import only the painted part")
        return [box for box in self.layer.grid if self.read(box).any()]


@dataclass(frozen=True, eq=False)
class PaintedBox:
    name: str
    bounds: Box
    ids: np.ndarray

    def read(self, box: Box) -> np.ndarray:
        return self.ids[box.within(self.bounds)]

    def painted(self) -> list[Box]:
        return [self.bounds] if self.ids.any() else []


@dataclass(frozen=True, eq=False)
class FinishedCells:
    """Proofread cells, with a rim of their neighbours so that a merge costs a model something."""

    name = "the finished cells"

    verdicts: Verdicts

    @property
    def bounds(self) -> Box:
        return self.verdicts.work.layer.bounds

    def read(self, box: Box) -> np.ndarray:
        from scipy import ndimage

        work = self.verdicts.work
        labels, ids = work.supervoxels.read_labels(box)
        cells = work.graph.cells_of(ids)
        reach = 2 * np.ceil(_RING / np.array(work.layer.resolution)).astype(int) + 1
        near = ndimage.maximum_filter(np.isin(cells, self.verdicts.finished)[labels], reach)
        return cells[labels * near]

    def painted(self) -> list[Box]:
        voxels = np.random.default_rng(0).permutation(self.verdicts.finished_voxels())
        return [Box.at(triple(voxel), (1, 1, 1)) for voxel in voxels[:_SAMPLED]]


Labels = PaintedLayer | PaintedBox | FinishedCells
