"""Many small reads from one layer."""

from functools import lru_cache

import numpy as np

from wiremill.volumes.box import Box
from wiremill.volumes.grid import Grid
from wiremill.volumes.layer import Layer


class CachedLayer:
    """Keeps the most recently used chunks of a one-channel layer, decoded, up to `budget` bytes."""

    def __init__(self, layer: Layer, budget: int) -> None:
        self.layer = layer
        self._grid: Grid = layer.grid
        chunk_bytes = self._grid.box(0).size * np.dtype(layer.dtype).itemsize
        self._chunk = lru_cache(max(budget // chunk_bytes, 1))(self._load)

    def read(self, box: Box, limit: Box) -> np.ndarray:
        """The voxels of `box`, with zeros for those outside `limit`."""
        data = np.zeros(box.shape, self.layer.dtype)
        for index in self._grid.touching(box & limit):
            chunk = self._grid.box(index)
            shared = chunk & box & limit
            data[shared.within(box)] = self._chunk(index)[shared.within(chunk)]
        return data

    def _load(self, index: int) -> np.ndarray:
        return self.layer.read(self._grid.box(index))
