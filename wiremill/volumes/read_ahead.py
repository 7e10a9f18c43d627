"""Read a box in the background, while its first sections are already in use."""

from concurrent.futures import ThreadPoolExecutor
from typing import Self

import numpy as np

from wiremill.volumes.box import Box
from wiremill.volumes.grid import Grid
from wiremill.volumes.layer import Layer


class ReadAhead:
    """Fetches `box` of a one-channel layer in slabs of whole storage chunks, first to last."""

    def __init__(self, layer: Layer, box: Box) -> None:
        self._layer, self._box = layer, box
        self._data = np.empty(box.shape, layer.dtype)
        self._slabs = Grid(layer.bounds, (layer.grid.chunk[0], *layer.bounds.shape[1:]))
        self._thread = ThreadPoolExecutor(1)
        self._arrivals = {n: self._thread.submit(self._fetch, n) for n in self._slabs.touching(box)}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._thread.shutdown(cancel_futures=True)

    def read(self, box: Box) -> np.ndarray:
        if box not in self._box:
            raise ValueError(f"{box} is outside {self._box}")
        for index in self._slabs.touching(box):
            self._arrivals[index].result()
        return self._data[box.within(self._box)]

    def _fetch(self, index: int) -> None:
        slab = self._slabs.box(index) & self._box
        self._data[slab.within(self._box)] = self._layer.read(slab)
