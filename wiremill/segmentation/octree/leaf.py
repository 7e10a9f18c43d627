"""A leaf's place in the octree: how its voxels are numbered, and which of its faces are open."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wiremill.segmentation.octree.reach import CELL
from wiremill.volumes.box import Box, Triple, triple
from wiremill.volumes.grid import Grid
from wiremill.volumes.rows import Rows

CHANNELS = range(3)  # x, y, z


def face(array: np.ndarray, channel: int, position: int) -> np.ndarray:
    """The plane of a (z, y, x) array that is first (0) or last (-1) along `channel`."""
    return array[(slice(None),) * (2 - channel) + (position,)]


def step(channel: int, distance: int = 1) -> Triple:
    """The z, y, x offset of `distance` voxels along `channel`."""
    return triple(distance * (axis == 2 - channel) for axis in range(3))


@dataclass(frozen=True)
class Leaf:
    """One chunk of `grid`. A face of it is open if another leaf lies beyond."""

    grid: Grid
    index: int

    @classmethod
    def whole(cls, shape: Triple) -> "Leaf":
        return cls(Grid(Box.at((0, 0, 0), shape), shape), 0)

    @cached_property
    def box(self) -> Box:
        return self.grid.box(self.index)

    def near_open(self, channel: int) -> bool:
        return self.before(channel) is not None

    def far_open(self, channel: int) -> bool:
        return self.grid.neighbour(self.index, step(channel)) is not None

    def reach(self, near: np.ndarray, far: np.ndarray) -> Rows:
        """The reach of items that touch the faces where `near` and `far`, (item, 3), are true."""
        cell, limit = np.array([self.grid.cell(self.index), self.grid.shape], CELL)
        return {"low": np.maximum(cell - near, 0), "high": np.minimum(cell + 1 + far, limit)}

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
