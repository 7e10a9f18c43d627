"""Read a block as the classifier sees it: with voxels about as large as those that it learnt on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from wiremill.engine.stage import Feed
from wiremill.nets.contrast import normalise
from wiremill.nets.inference.margins import missing
from wiremill.nets.inference.masked_image import Masked
from wiremill.segmentation.edges import Edges
from wiremill.segmentation.weights import ONE
from wiremill.volumes.box import Box, Triple, triple
from wiremill.volumes.grid import Grid

if TYPE_CHECKING:
    from wiremill.segmentation.learned.block_statistics import BlockStatistics

_PART = (64, 256, 256)  # voxels that are read at once


@dataclass(frozen=True)
class BlockReader:
    """The layers that the classifier looks at, of which every `stride`-th voxel counts."""

    draft: Feed
    edges: Edges
    image: Feed
    input_mask: Feed | None
    stride: Triple

    def shape(self, box: Box) -> Triple:
        return triple(-np.floor_divide(np.negative(box.shape), self.stride))

    def statistics(self, box: Box) -> BlockStatistics:
        import fastremap

        from wiremill.segmentation.learned.block_statistics import BlockStatistics

        shape, numbers = self.shape(box), {0: 0}
        labels, image = np.empty(shape, np.uint32), np.empty(shape, np.float32)
        affinities = np.empty((3, *shape), np.uint8)
        sample = tuple(slice(None, None, step) for step in self.stride)
        for part in Grid(box, triple(np.floor_divide(_PART, self.stride) * self.stride)):
            corner = np.subtract(part.start, box.start) // self.stride
            at = Box.at(corner, self.shape(part)).within(Box.at((0, 0, 0), shape))
            local, ids = self.draft.layer.read_labels(part)
            known = [numbers.setdefault(segment, len(numbers)) for segment in ids.tolist()]
            labels[at] = np.array(known, np.uint32)[local[sample]]
            hidden = missing(self.image, self.input_mask, part)
            image[at] = Masked(self.image, self.image.layer, hidden, part).read(part)[sample]
            affinities[:, *at] = self._affinities(part)
        for section in image:
            section[:] = normalise(section[None])[0]
        z, y, x = np.multiply(self.draft.layer.resolution, self.stride).tolist()
        return BlockStatistics.of(
            fastremap.renumber(labels)[0].astype("u4"), affinities, image, (z, y, x)
        )

    def _affinities(self, part: Box) -> np.ndarray:
        """The weakest edge from each sampled voxel to the one before it, (3, z, y, x) uint8."""
        wider = part.grown(triple(np.subtract(self.stride, 1)), (0, 0, 0)) & self.draft.box
        levels = self.edges.read(wider)
        if levels.dtype != np.uint8:
            levels = np.rint(levels * np.float32(255 / ONE)).astype(np.uint8)
        if max(self.stride) == 1:
            return levels
        spans = zip(part.within(wider), self.stride, strict=True)
        places, weakest = [np.arange(span.start, span.stop, step) for span, step in spans], []
        for channel, axis in enumerate((2, 1, 0)):
            way = (
                np.ix_(*((along - back * (n == axis)).clip(0) for n, along in enumerate(places)))
                for back in range(self.stride[axis])
            )
            weakest.append(np.min([levels[channel][edges] for edges in way], 0))
        return np.stack(weakest)
