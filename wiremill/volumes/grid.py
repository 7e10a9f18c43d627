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

    def cells(self, numbers: np.ndarray) -> np.ndarray:
        """The (number, 3) cell of each voxel number, counted in C order from the grid's corner."""
        row, x = np.divmod(numbers.astype(np.int64), self.bounds.shape[2])
        z, y = np.divmod(row, self.bounds.shape[1])
        return np.asarray(np.stack([z, y, x], -1) // self.chunk)

    def index_of(self, voxels: np.ndarray) -> np.ndarray:
        """The index of the chunk of each of the (n, 3) z, y, x `voxels`, which lie within it."""
        cells = (voxels - self.bounds.start) // self.chunk
        return np.asarray(np.ravel_multi_index(tuple(cells.T), self.shape), np.uint64)

    def home(self, numbers: np.ndarray) -> np.ndarray:
        """The index of the chunk that holds each of the (n,) voxel `numbers`."""
        z, y, x = self.cells(numbers).T
        return np.asarray((z * self.shape[1] + y) * self.shape[2] + x)


@dataclass(frozen=True)
class Octree:
    """Level 0 is `leaves`. Each later one cuts them into nodes; a top level of one is the root.

    `cuts` has the side of each later level's nodes, and how far they are shifted from the corner.
    Both are in leaves, as are the boxes of nodes.
    """

    leaves: Grid
    cuts: tuple[tuple[int, int], ...]

    @classmethod
    def nested(cls, leaves: Grid) -> Octree:
        """The octree in which each node is made of eight of the level below."""
        height = (max(leaves.shape) - 1).bit_length()
        return cls(leaves, tuple((2 << level, 0) for level in range(height)))

    @classmethod
    def staggered(cls, leaves: Grid, most: int) -> Octree:
        """An octree in which no face stays open for long. Its root is at most level `most`.

        Levels 1 and 2 close every face between leaves, 3 the lines where their own faces cross, and
        4 the points. From there the side doubles, and each level is shifted by half of it, so
        that they share no face.
        """
        root = cls.nested(leaves).cuts[-1:]
        cuts = [(2, 0), (2, 1), (4, 2), (4, 0), *((8 << n, 4 << n) for n in range(most))]
        below = (cut for cut in cuts[: most - 1] if cut[0] < max(leaves.shape))
        return cls(leaves, (*below, *root))

    def up_to(self, level: int) -> Octree:
        """This octree without the levels above `level`, so that its top may have many nodes."""
        return Octree(self.leaves, self.cuts[:level])

    @property
    def height(self) -> int:
        """The top level."""
        return len(self.cuts)

    @property
    def is_nested(self) -> bool:
        return self == self.nested(self.leaves)

    @property
    def cells(self) -> Box:
        return Box((0, 0, 0), self.leaves.shape)

    def level(self, level: int) -> Grid:
        """A level's nodes, in leaves. A shifted one starts early; an axis that fits is not cut."""
        side, shift = self.cuts[level - 1] if level else (1, 0)
        before = triple(shift * (n > side) for n in self.leaves.shape)
        return Grid(self.cells.grown(before, (0, 0, 0)), (side, side, side))

    def node(self, level: int, index: int) -> Box:
        return self.level(level).box(index) & self.cells

    def children(self, level: int, index: int) -> list[int]:
        return list(self.level(level - 1).touching(self.node(level, index)))

    def parents(self, level: int, index: int) -> list[int]:
        return list(self.level(level + 1).touching(self.node(level, index)))

    def ancestor(self, leaf: int, level: int) -> int:
        return next(self.level(level).touching(self.node(0, leaf)))
