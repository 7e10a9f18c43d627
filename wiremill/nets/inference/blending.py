"""Run a net over a box in overlapping patches, and blend them.

Patches lie on one grid for the whole volume and are added in one order, so a voxel's value does not
depend on the box that it was computed in.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from wiremill.volumes.box import Box, Triple, triple
from wiremill.volumes.read_ahead import map_ahead


@dataclass(frozen=True)
class Patches:
    """Patches of at most `size`, that overlap by at least `overlap` and cover `bounds`.

    `unit` is what each side must be a multiple of. Sides shrink so that no patch is wasted, and
    the outer patches reach a little past the volume, into its mirror image.
    """

    bounds: Box
    size: Triple
    overlap: Triple
    unit: Triple

    def _axis(self, axis: int) -> tuple[int, int, int, int]:
        """Along `axis`: the first patch's start, the side, the stride and the count of patches."""
        extent, overlap, unit = self.bounds.shape[axis], self.overlap[axis], self.unit[axis]
        extent += overlap // 2
        count = max(-(-(extent - overlap) // (self.size[axis] - overlap)), 1)
        side = -(-(extent + (count - 1) * overlap) // (count * unit)) * unit
        stride = max(side - overlap, 1)
        excess = side + (count - 1) * stride - self.bounds.shape[axis]
        return self.bounds.start[axis] - excess // 2, side, stride, count

    @property
    def shape(self) -> Triple:
        return triple(self._axis(axis)[1] for axis in range(3))

    def __len__(self) -> int:
        return math.prod(self._axis(axis)[3] for axis in range(3))

    def box(self, index: int) -> Box:
        """The patch at `index`, counted in C order."""
        firsts, sides, strides, counts = np.transpose([self._axis(axis) for axis in range(3)])
        return Box.at(firsts + strides * np.unravel_index(index, counts), sides)

    def index(self, patch: Box) -> int:
        firsts, _, strides, counts = np.transpose([self._axis(axis) for axis in range(3)])
        return int(np.ravel_multi_index(tuple((patch.start - firsts) // strides), counts))

    def _starts(self, box: Box, axis: int) -> range:
        first, side, stride, count = self._axis(axis)
        lowest = max((box.start[axis] - first - side) // stride + 1, 0)
        return range(first + lowest * stride, min(box.stop[axis], first + count * stride), stride)

    def touching(self, box: Box) -> Iterator[Box]:
        starts = itertools.product(*(self._starts(box, axis) for axis in range(3)))
        return (Box.at(start, self.shape) for start in starts)

    def context(self, box: Box) -> Box:
        """The box that the patches which touch `box` cover."""
        starts = [self._starts(box, axis) for axis in range(3)]
        stops = (span[-1] + side for span, side in zip(starts, self.shape, strict=True))
        return Box(triple(span[0] for span in starts), triple(stops))

    def ramp(self, axis: int) -> np.ndarray:
        """A patch's weight along an axis: it fades in and out over the overlap."""
        side = self.shape[axis]
        inward = np.minimum(np.arange(side), np.arange(side)[::-1]) + 0.5
        rise = np.minimum(inward / max(self.overlap[axis], 1), 1)
        return np.asarray(np.sin(np.pi / 2 * rise) ** 2, np.float32)

    def coverage(self, box: Box, axis: int) -> np.ndarray:
        """The sum of the ramps at each position of `box` along an axis."""
        context, ramp = self.context(box), self.ramp(axis)
        total = np.zeros(context.shape[axis], np.float32)
        for start in self._starts(box, axis):
            total[start - context.start[axis] :][: len(ramp)] += ramp
        return total[box.within(context)[axis]]


def blend(
    predict: Callable[[Box], np.ndarray | None],
    box: Box,
    patches: Patches,
    channels: int,
    threads: int = 0,
) -> np.ndarray:
    """The (channel, z, y, x) prediction for `box`. A patch that gives None counts as zeros.

    With `threads`, so many patches are predicted at once.
    """
    z, y, x = np.ix_(*map(patches.ramp, range(3)))
    weight = z * y * x
    total = np.zeros((channels, *box.shape), np.float32)
    predictions = map_ahead(predict, patches.touching(box), threads)
    for patch, prediction in zip(patches.touching(box), predictions, strict=True):
        if prediction is not None:
            inside = (patch & box).within(patch)
            total[:, *(patch & box).within(box)] += prediction[:, *inside] * weight[inside]
    for coverage in np.ix_(*(patches.coverage(box, axis) for axis in range(3))):
        total /= coverage
    return total
