"""Regular grids of points, on which images and fields are sampled."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from wiremill.volumes.box import Box, triple

Map = Callable[[np.ndarray], np.ndarray]  # of (n, 2) points x, y, from one frame to another
CELL = 32  # smooth maps are worked out this many pixels apart, and interpolated between


@dataclass(frozen=True, eq=False)
class Window:
    """A grid of `shape` rows and columns in a frame, `step` apart from the x, y of `corner` on."""

    corner: np.ndarray
    shape: tuple[int, int]
    step: float = 1

    @classmethod
    def over(cls, extent: np.ndarray, step: float) -> Self:
        corner = np.ceil(extent[0])
        width, height = np.maximum((extent[1] - corner) // step + 1, 1).astype(int).tolist()
        return cls(corner, (height, width), step)

    @classmethod
    def of(cls, box: Box, step: int = 1) -> Self:
        """The centres of a layer's voxels, each of which covers `step` by `step` pixels."""
        return cls(np.multiply(box.start[:0:-1], step) + (step - 1) / 2, box.shape[1:], step)

    @classmethod
    def covering(cls, shape: tuple[int, ...], step: int = 1) -> Self:
        """The window whose points are the centres of `step` by `step` squares of a (y, x) image."""
        return cls.of(coarsened(Box.at((0, 0, 0), (1, *shape)), step), step)

    def points(self, pixels: np.ndarray) -> np.ndarray:
        """From (..., 2) columns and rows of the window, to x, y in its frame."""
        return np.asarray(self.corner + self.step * pixels)

    def pixels(self, points: np.ndarray) -> np.ndarray:
        """From (..., 2) x, y in the frame, to columns and rows of the window."""
        return np.stack([(points[..., n] - self.corner[n]) / self.step for n in (0, 1)], -1)

    def grid(self) -> np.ndarray:
        """The (row, column, 2) x, y of all its points."""
        places = np.empty((*self.shape, 2))
        places[..., 0] = self.corner[0] + self.step * np.arange(self.shape[1])
        places[..., 1] = self.corner[1] + self.step * np.arange(self.shape[0])[:, None]
        return places

    def lattice(self, through: Map | None = None) -> np.ndarray:
        """The (row, column, 2) x, y of every `CELL`th point, as `through` maps them."""
        counts = np.add(self.shape, 2 * CELL - 2) // CELL
        points = self.points(np.indices(tuple(counts))[::-1].reshape(2, -1).T * CELL)
        return (through(points) if through else points).reshape(*counts, 2)


def coarsened(box: Box, factor: int) -> Box:
    """The voxels that cover `box`, where each is `factor` by `factor` pixels of a section."""
    steps = np.array([1, factor, factor])
    return Box(triple(box.start // steps), triple(-(box.stop // -steps)))


def refined(box: Box, factor: int) -> Box:
    steps = np.array([1, factor, factor])
    return Box(triple(box.start * steps), triple(box.stop * steps))


def power_of_two(most: float) -> int:
    """The largest power of two up to `most`, and at least 1."""
    return 1 << int(np.log2(max(most, 1)))
