"""Boxes of voxels."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

T = TypeVar("T")
Triple = tuple[int, int, int]
Resolution = tuple[float, float, float]


def triple(values: Iterable[int]) -> Triple:
    """Three plain integers, which never overflow and always serialise."""
    a, b, c = values
    return int(a), int(b), int(c)


def flip(values: Iterable[T]) -> tuple[T, T, T]:
    """Turn x, y, z into z, y, x, or back."""
    a, b, c = values
    return c, b, a


def describe(zyx: Iterable[float]) -> str:
    """A size as users read it: x first."""
    return " x ".join(f"{value:.10g}" for value in flip(zyx))


@dataclass(frozen=True)
class Box:
    """The voxels from `start` up to but not including `stop`, in z, y, x."""

    start: Triple
    stop: Triple

    @classmethod
    def at(cls, start: Iterable[int], shape: Iterable[int]) -> Box:
        corner = triple(start)
        return cls(corner, triple(a + n for a, n in zip(corner, triple(shape), strict=True)))

    @classmethod
    def around(cls, centre: Iterable[int], shape: Triple) -> Box:
        """The box of this `shape` whose middle is the voxel `centre`."""
        return cls.at((c - n // 2 for c, n in zip(centre, shape, strict=True)), shape)

    @classmethod
    def from_xyz(cls, corners: Sequence[int]) -> Box:
        """The box with the corners `[x0, y0, z0, x1, y1, z1]`, as users give them."""
        return cls(triple(flip(corners[:3])), triple(flip(corners[3:])))

    @property
    def xyz(self) -> list[int]:
        return [*flip(self.start), *flip(self.stop)]

    @property
    def shape(self) -> Triple:
        return triple(max(b - a, 0) for a, b in zip(self.start, self.stop, strict=True))

    @property
    def middle(self) -> Triple:
        return triple((a + b) // 2 for a, b in zip(self.start, self.stop, strict=True))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __and__(self, other: Box) -> Box:
        return Box(
            triple(map(max, self.start, other.start)), triple(map(min, self.stop, other.stop))
        )

    def __or__(self, other: Box) -> Box:
        """The smallest box that holds both."""
        return Box(
            triple(map(min, self.start, other.start)), triple(map(max, self.stop, other.stop))
        )

    def __contains__(self, other: Box) -> bool:
        return (self & other) == other

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Whether each of the (n, 3) `points`, z, y, x in voxels, is inside."""
        return np.asarray(((points >= self.start) & (points < self.stop)).all(-1))

    def __str__(self) -> str:
        return str(self.xyz)

    def grown(self, before: Triple, after: Triple) -> Box:
        return Box(
            triple(a - n for a, n in zip(self.start, before, strict=True)),
            triple(b + n for b, n in zip(self.stop, after, strict=True)),
        )

    def within(self, outer: Box) -> tuple[slice, ...]:
        """The index of this box in an array that covers `outer`."""
        spans = zip(self.start, self.stop, outer.start, strict=True)
        return tuple(slice(a - origin, b - origin) for a, b, origin in spans)
