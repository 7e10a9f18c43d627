"""Cut a volume into tiles, each of which a net sees whole, with a margin that is then dropped.

Unlike blended patches, no tile is shared by two tasks, so none is computed twice. Tiles follow from
the volume alone, so a voxel's value does not depend on the size of the tasks.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from wiremill.nets.inference.blending import Patches
from wiremill.nets.models import Card
from wiremill.volumes.box import Box, Resolution, Triple, triple
from wiremill.volumes.grid import Grid
from wiremill.volumes.layer import SHARD

# In the net's voxels; the second of each is for a net that pools z too.
_TILE, _CUBIC_TILE = (32, 256, 256), (128, 128, 128)
_MARGIN, _CUBIC_MARGIN = (2, 12, 12), (8, 8, 8)
_FEW_TILES = 2048  # with more, a task takes eight, or fills a shard


def margin_of(card: Card) -> Triple:
    return _CUBIC_MARGIN if card.architecture.isotropic else _MARGIN


@dataclass(frozen=True)
class Tiles:
    """A volume's tiles. `grid` is in the image's voxels, and a tile's `patch` in the net's."""

    grid: Grid
    patch: Triple

    @classmethod
    def of(cls, bounds: Box, card: Card, step: Resolution) -> Self:
        """The tiles of `bounds`, where `step` of the image's voxels make one of the net's."""
        cubic, unit = card.architecture.isotropic, card.architecture.unit
        most = np.multiply(_CUBIC_TILE if cubic else _TILE, step)
        grid = Grid.even(bounds, triple(most), (8 if cubic else 1, 8, 8))
        sides = zip(grid.box(0).shape, step, margin_of(card), (1, unit, unit), strict=True)
        patch = (math.ceil((n / s + 2 * (rim + (s != 1))) / u) * u for n, s, rim, u in sides)
        return cls(grid, triple(patch))

    def chunk(self, wanted: Triple | None, sharded: bool = False) -> Triple:
        """A task's sides: whole tiles."""
        tile = np.array(self.grid.chunk)
        usual = tile if len(self.grid) <= _FEW_TILES else SHARD if sharded else 2 * tile
        return triple(-(-np.array(wanted or usual) // tile) * tile)

    def around(self, region: Box) -> Patches:
        """The one patch that answers for `region`, which is a tile in the net's voxels."""
        start = np.subtract(region.start, np.subtract(self.patch, region.shape) // 2)
        return Patches(Box.at(start, self.patch), self.patch, (0, 0, 0), self.patch)
