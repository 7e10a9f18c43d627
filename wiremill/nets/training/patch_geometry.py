"""A training patch, described by where each of its voxels comes from."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from wiremill.volumes.box import Box, Triple, triple


def covered(box: Box, bounds: Box) -> np.ndarray:
    """A (z, y, x) mask of the voxels of `box` that lie within `bounds`."""
    inside = np.zeros(box.shape, bool)
    inside[(box & bounds).within(box)] = True
    return inside


@dataclass
class PatchGeometry:
    """Where a patch's voxels come from, in voxels from its centre in the source.

    Augmentations edit this; the image and the truth are each sampled once, at the end.
    """

    sections: np.ndarray  # (z,): the source section of each
    points: np.ndarray  # (2, z, y, x): the source y and x of each voxel
    slips: np.ndarray  # (2, z, 1, 1): a further shift, of the image alone
    missing: np.ndarray  # (z, y, x): where the image shows no tissue
    blurs: list[tuple[int, np.ndarray, float]] = field(default_factory=list)  # z, where, sigma
    fill: float = np.nan  # what is shown there: masked, or 0 (black) to 1 (bright)

    @classmethod
    def plain(cls, shape: Triple) -> Self:
        centre = np.floor_divide(shape, 2)
        points = np.indices(shape, np.float32)[1:] - centre[1:, None, None, None].astype("f4")
        slips = np.zeros((2, shape[0], 1, 1), np.float32)
        return cls(np.arange(shape[0]) - centre[0], points, slips, np.zeros(shape, bool))

    @property
    def depth(self) -> int:
        return len(self.sections)

    def reach(self) -> Box:
        """The box that sampling reads. `truth` and `image` take (z, y, x) arrays of it."""
        slip = np.abs(self.slips).max()
        low, high = self.points.min((1, 2, 3)) - slip, self.points.max((1, 2, 3)) + slip
        start = triple([self.sections.min(), *np.floor(low)])
        return Box(start, triple([self.sections.max() + 1, *(np.floor(high) + 2)]))

    def truth(self, *sources: np.ndarray) -> list[np.ndarray]:
        index = self._index(np.floor(self.points + 0.5))
        return [source.take(index) for source in sources]

    def image(self, source: np.ndarray) -> np.ndarray:
        from scipy import ndimage

        points = self.points + self.slips
        corner = np.floor(points)
        index, (dy, dx) = self._index(corner), points - corner
        upper, lower = (
            source.take(row) * (1 - dx) + source.take(row + 1) * dx
            for row in (index, index + source.shape[2])
        )
        image = np.asarray(upper * (1 - dy) + lower * dy, np.float32)
        for z, where, sigma in self.blurs:
            image[z][where] = ndimage.gaussian_filter(image[z], sigma)[where]
        image[self.missing] = self.fill * image.max()
        return image

    def _index(self, points: np.ndarray) -> np.ndarray:
        box, (y, x) = self.reach(), points.astype(np.int64)
        z = self.sections[:, None, None] - box.start[0]
        return np.asarray((z * box.shape[1] + y - box.start[1]) * box.shape[2] + x - box.start[2])
