"""Many small reads from one volume."""

from functools import lru_cache

import numpy as np

from wiremill.volumes.box import Box
from wiremill.volumes.grid import Grid
from wiremill.volumes.resample import Readable


class Cached:
    """Keeps the most recently used chunks of a one-channel volume, up to about `voxels` in all."""

    def __init__(self, volume: Readable, grid: Grid, voxels: int) -> None:
        self._grid = grid
        size = max(voxels // grid.box(0).size, 8)
        self._chunk = lru_cache(size)(lambda index: volume.read(grid.box(index)))

    def read(self, box: Box) -> np.ndarray:
        """The voxels of `box`, which must meet the grid. Those beyond it are 0."""
        chunks = {index: self._chunk(index) for index in self._grid.touching(box)}
        data = np.zeros(box.shape, next(iter(chunks.values())).dtype)
        for index, voxels in chunks.items():
            chunk = self._grid.box(index)
            data[(chunk & box).within(box)] = voxels[(chunk & box).within(chunk)]
        return data
