"""Read the edges of a box, whatever form the affinities have."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from wiremill.engine.stage import Feed
from wiremill.errors import WiremillError
from wiremill.nets.inference.masked_image import read_mask
from wiremill.segmentation import weights
from wiremill.segmentation.octree.leaf import CHANNELS, face, step
from wiremill.volumes.box import Box, triple
from wiremill.volumes.resample import read_mirrored

# In a box that is one voxel wider at each near face: the two ends of each channel's edges.
_BEFORE = tuple(
    tuple(slice(None, -1) if axis == 2 - channel else slice(1, None) for axis in range(3))
    for channel in CHANNELS
)
_HERE = (slice(1, None),) * 3


@dataclass(frozen=True)
class Edges:
    """The edges between voxels, from 3 channels of affinities, 3 and myelin, or 1 of boundaries.

    A voxel that is myelin, or is under `mask`, has affinity 0 to all six neighbours.
    Flood filling has no affinities: with its supervoxels in their place, all edges are the weakest.
    """

    affinities: Feed
    mask: Feed | None
    myelin_threshold: float

    @classmethod
    def of(cls, affinities: Feed, mask: Feed | None, myelin_threshold: float) -> Self:
        myelin = myelin_threshold if affinities.layer.channels == 4 else 1
        return cls(affinities, mask, myelin)

    def read(self, box: Box) -> np.ndarray:
        """The (3, z, y, x) levels of `box`; see `weights`."""
        layer, volume = self.affinities.layer, self.affinities.box
        if layer.dtype == "uint64":
            return np.ones((3, *box.shape), np.uint8)
        if layer.channels == 3 and self.mask is None:
            return self._levels(layer.read(box), box)

        wider = box.grown((1, 1, 1), (0, 0, 0))
        data = read_mirrored(layer, wider, volume)
        if layer.channels == 1:
            inside = 255 - data if data.dtype == np.uint8 else np.float32(1) - data
            data = np.stack([np.minimum(inside[_HERE], inside[before]) for before in _BEFORE])
            levels = self._levels(data, box)
        else:
            levels = self._levels(data[:3, *_HERE], box)

        kept = np.ones(wider.shape, bool)
        if layer.channels == 4:
            myelin = self._levels(data[3], box)
            kept = myelin <= weights.highest_level(
                weights.weight(self.myelin_threshold), myelin.dtype
            )
        if self.mask:
            seen = wider & volume
            kept[seen.within(wider)] &= ~read_mask(self.mask, seen, layer)
        for channel in CHANNELS:
            levels[channel] *= kept[_HERE] & kept[_BEFORE[channel]]
        return levels

    def beyond(self, box: Box, dtype: np.dtype) -> tuple[np.ndarray, ...]:
        """The levels of the edges that leave each far face of `box`; 0 where the volume ends."""
        planes = []
        for channel in CHANNELS:
            start = triple(np.where(step(channel), box.stop, box.start))
            slab = box.grown((0, 0, 0), step(channel)) & Box(start, self.affinities.box.stop)
            if slab.size:
                planes.append(face(self.read(slab)[channel], channel, 0).copy())
            else:
                planes.append(np.zeros(np.delete(box.shape, 2 - channel), dtype))
        return tuple(planes)

    def _levels(self, data: np.ndarray, box: Box) -> np.ndarray:
        try:
            return weights.to_levels(data, overwrite=True)
        except WiremillError as error:
            raise WiremillError(f"{self.affinities.layer.store} in {box}: {error}") from None
