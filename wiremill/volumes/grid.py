"""Chunk grids and the octree over them. A chunk is computed from its index, never listed."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wiremill.volumes.box import Box, Triple, triple


@dataclass(frozen=True)
class Grid:
    """`bounds` cut into chunks from its corner, numbered in C order; the last ones may be short."""

    bounds: Box
    chunk: Triple

    @classmethod
    def even(cls, bounds: Box, most: Triple, unit: Triple) -> Grid:
        """The fewest chunks of about `most`, of like size, with sides in multiples of `unit`."""
        sides = zip(bounds.shape, most, unit, strict=True)
        parts = ((n / math.ceil(n / max(side // u * u, u)), u) for n, side, u in sides)
        return cls(bounds, triple(math.ceil(side / u) * u for side, u in parts))

    @cached_property
    def shape(self) -> Triple:
        """The number of chunks along each axis."""
        return triple(-(-n // c) for n, c in zip(self.bounds.shape, self.chunk, strict=True))

    def __len__(self) -> int:
        return math.prod(self.shape)

    def __iter__(self) -> Iterator[Box]:
        return map(self.box, range(len(self)))

    def cell(self, index: int) -> Triple:
        """The place of a chunk in the grid."""
        row, x = divmod(index, self.shape[2])
        z, y = divmod(row, self.shape[1])
        return z, y, x

    def index(self, cell: Triple) -> int:
        z, y, x = cell
        return (z * self.shape[1] + y) * self.shape[2] + x

    def box(self, index: int) -> Box:
        steps = zip(self.bounds.start, self.cell(index), self.chunk, strict=True)
        return Box.at((origin + i * n for origin, i, n in steps), self.chunk) & self.bounds

    def touching(self, box: Box) -> Iterator[int]:
        """The chunks that share a voxel with `box`, in order."""
        box &= self.bounds
        if not box.size:
            return iter(())
        spans = zip(box.start, box.stop, self.bounds.start, self.chunk, strict=True)
        ranges = (range((a - o) // n, (b - 1 - o) // n + 1) for a, b, o, n in spans)
        return (self.index(triple(cell)) for cell in itertools.product(*ranges))

    def neighbour(self, index: int, step: Triple) -> int | None:
        """The chunk `step` cells away, if the grid has one there."""
        cell = triple(i + s for i, s in zip(self.cell(index), step, strict=True))
        inside = all(0 <= i < n for i, n in zip(cell, self.shape, strict=True))
        return self.index(cell) if inside else None

    def home(self, numbers: np.ndarray) -> np.ndarray:
        """The chunk of each voxel number, counted in C order from the corner of `bounds`."""
        row, x = np.divmod(numbers.astype(np.int64), self.bounds.shape[2])
        z, y = np.divmod(row, self.bounds.shape[1])
        depth, height, width = self.chunk
        return (z // depth * self.shape[1] + y // height) * self.shape[2] + x // width


@dataclass(frozen=True)
class Octree:
    """Level 0 is `leaves`. Each level doubles the chunk, until one node holds the volume."""

    leaves: Grid

    @property
    def height(self) -> int:
        """The level of the root."""
        return (max(self.leaves.shape) - 1).bit_length()

    def level(self, level: int) -> Grid:
        return Grid(self.leaves.bounds, triple(n << level for n in self.leaves.chunk))

    def children(self, level: int, index: int) -> list[int]:
        return list(self.level(level - 1).touching(self.level(level).box(index)))

    def ancestor(self, leaf: int, level: int) -> int:
        return self.level(level).index(triple(i >> level for i in self.leaves.cell(leaf)))
