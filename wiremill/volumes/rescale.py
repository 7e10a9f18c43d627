"""Go between two voxel sizes over the same space.

A voxel's value follows from its own coordinates alone, so it is the same in any box.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from wiremill.volumes.box import Box, Resolution, triple
from wiremill.volumes.resample import Readable


@dataclass(frozen=True)
class Rescaling:
    """A change of voxel size, in which a target voxel is `step` source voxels, z, y, x.

    `source` and `target` share their first corner; or with `from_zero`, that of the voxel 0, 0, 0.
    """

    source: Box
    target: Box
    step: Resolution
    from_zero: bool = False

    @classmethod
    def of(cls, source: Box, step: Resolution) -> Rescaling:
        """The rescaling of `source` by `step`, z, y, x, in which both boxes start at one corner."""
        shape = (max(round(n / s), 1) for n, s in zip(source.shape, step, strict=True))
        return cls(source, Box.at(source.start, shape), step)

    @classmethod
    def as_scale(cls, source: Box, step: Resolution) -> Rescaling:
        """The target's voxels lie where those of a layer of their size do, and cover `source`."""
        start, stop = np.divide([source.start, source.stop], step).round(6)
        return cls(source, Box(triple(np.floor(start)), triple(np.ceil(stop))), step, True)

    @property
    def inverse(self) -> Rescaling:
        z, y, x = self.step
        return Rescaling(self.target, self.source, (1 / z, 1 / y, 1 / x), self.from_zero)

    def needs(self, box: Box) -> Box:
        """The source voxels that `box` of the target is made from."""
        taps = [
            np.concatenate([self._taps(box, axis, place)[0] for place in (0, 0.5)])
            for axis in range(3)
        ]
        return Box(triple(t.min() for t in taps), triple(t.max() + 1 for t in taps))

    def smooth(self, data: np.ndarray, box: Box, faces: int | None = None) -> np.ndarray:
        """Interpolate the (..., z, y, x) `data` onto `box`, and average where voxels grow.

        `data` covers `needs(box)`. Along the axis `faces`, values belong to a voxel's near face, as
        affinities do.
        """
        origin = self.needs(box).start
        changed = (axis for axis in range(3) if self.step[axis] != 1)
        for axis in sorted(changed, key=lambda axis: -self.step[axis]):
            voxels, weights = self._taps(box, axis, 0 if axis == faces else 0.5)
            weights = weights.reshape(*weights.shape, *[1] * (2 - axis))
            total = data.take(voxels[0] - origin[axis], axis - 3) * weights[0]
            for voxel, weight in zip(voxels[1:], weights[1:], strict=True):
                total += data.take(voxel - origin[axis], axis - 3) * weight
            data = total
        return data

    def nearest(self, data: np.ndarray, box: Box) -> np.ndarray:
        """Pick the (..., z, y, x) voxels of `box` from `data`, which covers `needs(box)`."""
        origin = self.needs(box).start
        for axis in range(3):
            data = data.take(self._nearest(box, axis) - origin[axis], axis - 3)
        return data

    def picks(self, voxels: np.ndarray, box: Box) -> np.ndarray:
        """The source voxels that `nearest` takes for the (n, 3) target `voxels`, within `box`."""
        along = (
            self._nearest(box, axis)[places] for axis, places in enumerate((voxels - box.start).T)
        )
        return np.stack(list(along), 1)

    def _nearest(self, box: Box, axis: int) -> np.ndarray:
        voxels, weights = self._taps(box, axis, 0.5)
        return np.asarray(np.take_along_axis(voxels, weights.argmax(0)[None], 0)[0])

    def _taps(self, box: Box, axis: int, place: float) -> tuple[np.ndarray, np.ndarray]:
        """The source voxels under a triangle filter, and their weights: each (tap, voxel)."""
        step, first = self.step[axis], 0 if self.from_zero else self.source.start[axis]
        targets = np.arange(box.start[axis], box.stop[axis]) - first
        if step == 1:
            return targets[None] + first, np.ones((1, len(targets)), np.float32)
        centre, reach = (targets + place) * step - place, max(step, 1)
        voxels = np.floor(centre - reach).astype(int) + 1 + np.arange(math.ceil(2 * reach))[:, None]
        weights = np.maximum(1 - np.abs(voxels - centre) / reach, 0)
        weights /= weights.sum(0)
        inside = (voxels + first).clip(self.source.start[axis], self.source.stop[axis] - 1)
        return inside, weights.astype(np.float32)


@dataclass(frozen=True)
class Rescaled:
    """A volume seen at another voxel size. Labels are picked; images are interpolated."""

    volume: Readable
    rescaling: Rescaling
    labels: bool = False

    def read(self, box: Box) -> np.ndarray:
        data = self.volume.read(self.rescaling.needs(box))
        if self.rescaling.step == (1, 1, 1):
            return data
        return (self.rescaling.nearest if self.labels else self.rescaling.smooth)(data, box)
