"""A leaf's place in the octree: how its voxels are numbered, and when its faces close."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wiremill.volumes.box import Box, Triple, triple
from wiremill.volumes.grid import Grid

CHANNELS = range(3)  # x, y, z


def face(array: np.ndarray, channel: int, position: int) -> np.ndarray:
    """The plane of a (z, y, x) array that is first (0) or last (-1) along `channel`."""
    return array[(slice(None),) * (2 - channel) + (position,)]


def step(channel: int, distance: int = 1) -> Triple:
    return triple(distance * (axis == 2 - channel) for axis in range(3))


@dataclass(frozen=True)
class Leaf:
    """A face's level is that of the lowest node that holds both sides; 0 at the volume's end."""

    grid: Grid
    index: int

    @classmethod
    def whole(cls, shape: Triple) -> "Leaf":
        return cls(Grid(Box.at((0, 0, 0), shape), shape), 0)

    @cached_property
    def box(self) -> Box:
        return self.grid.box(self.index)

    def near_level(self, channel: int) -> int:
        return self._level(channel, 0)

    def far_level(self, channel: int) -> int:
        return self._level(channel, 1)

    def before(self, channel: int) -> int | None:
        """The leaf on the other side of the near face."""
        return self.grid.neighbour(self.index, step(channel, -1))

    def voxel_numbers(self, local: np.ndarray) -> np.ndarray:
        """Voxel numbers in the volume, from those in the chunk. The order stays the same."""
        if len(self.grid) == 1:
            return local.astype(np.uint64)
        places = np.unravel_index(local.astype(np.int64), self.box.shape)
        corner = np.subtract(self.box.start, self.grid.bounds.start)
        shifted = tuple(place + start for place, start in zip(places, corner, strict=True))
        return np.ravel_multi_index(shifted, self.grid.bounds.shape).astype(np.uint64)

    def edge_numbers(self, voxels: np.ndarray, channels: np.ndarray | np.uint64) -> np.ndarray:
        """Edge numbers in the volume, from voxel numbers in the chunk and unsigned channels."""
        return self.voxel_numbers(voxels) * np.uint64(3) + channels

    def near_edge_numbers(self, channel: int, places: np.ndarray) -> np.ndarray:
        """The numbers of the edges through the near face, from their flat places in it."""
        shape = [1 if axis == 2 - channel else n for axis, n in enumerate(self.box.shape)]
        local = np.ravel_multi_index(np.unravel_index(places, shape), self.box.shape)
        return self.edge_numbers(local, np.uint64(channel))

    def _level(self, channel: int, side: int) -> int:
        plane = self.grid.cell(self.index)[2 - channel] + side
        return (plane & -plane).bit_length() if plane < self.grid.shape[2 - channel] else 0
