"""Supervoxels that proofreaders have divided, and the supervoxel layer as those leave it."""

import base64
import hashlib
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from wiremill.volumes.box import Box, Triple, triple
from wiremill.volumes.layer import Layer
from wiremill.volumes.resample import read_voxels
from wiremill.volumes.rows import encode_runs

MOST_VOXELS = 1 << 25  # in the box around a supervoxel that can be divided
_CORNERS = 24  # bytes


@dataclass(frozen=True)
class Division:
    """Some `voxels` of the supervoxel `a` become the supervoxel `b`.

    `a` keeps its first voxel, so both ids are still their first voxel's number plus 1. `voxels` is
    base64 of zlib of a box's x, y, z corners as int32, and then a bit for each of its voxels.
    """

    action: ClassVar = "divide"

    a: int
    b: int
    voxels: str

    @classmethod
    def of(cls, a: int, moved: np.ndarray, volume: Box) -> Self:
        """The division that takes the voxels `moved` from `a`: rows of z, y, x in raster order."""
        box = Box(triple(moved.min(0)), triple(moved.max(0) + 1))
        mask = np.zeros(box.shape, bool)
        mask[tuple((moved - box.start).T)] = True
        data = np.array(box.xyz, "<i4").tobytes() + np.packbits(mask).tobytes()
        first = np.ravel_multi_index(tuple(moved[0] - volume.start), volume.shape)
        return cls(a, int(first) + 1, base64.b64encode(zlib.compress(data)).decode())

    @property
    def digest(self) -> list[object]:
        return [self.action, self.a, self.b, hashlib.sha256(self.voxels.encode()).hexdigest()[:16]]

    @cached_property
    def box(self) -> Box:
        """The box around the moved voxels. Raises ValueError if `voxels` is damaged."""
        data = self._unpacked()
        box = Box.from_xyz(np.frombuffer(data, "<i4", 6).tolist())
        if not box.size or len(data) != _CORNERS + -(-box.size // 8):
            raise ValueError("the voxels do not fill their box")
        return box

    def mask(self) -> np.ndarray:
        bits = np.unpackbits(np.frombuffer(self._unpacked(), np.uint8, offset=_CORNERS))
        return bits[: self.box.size].reshape(self.box.shape).view(bool)

    def _unpacked(self) -> bytes:
        try:
            packed = base64.b64decode(self.voxels, validate=True)
            return zlib.decompressobj().decompress(packed, _CORNERS + MOST_VOXELS // 8)
        except zlib.error as error:
            raise ValueError(error) from None


def divided(ids: np.ndarray, voxels: np.ndarray, divisions: Iterable[Division]) -> np.ndarray:
    """The supervoxel at each of `voxels` (rows of z, y, x), which was in `ids` before."""
    ids = ids.copy()
    for division in divisions:
        rows = np.flatnonzero(ids == division.a)
        if len(rows := rows[division.box.holds(voxels[rows])]):
            ids[rows[division.mask()[tuple((voxels[rows] - division.box.start).T)]]] = division.b
    return ids


def divided_sample(
    ids: np.ndarray, box: Box, step: Triple, divisions: Sequence[Division]
) -> np.ndarray:
    """The (z, y, x) `ids` after `divisions`, in `box` of a volume of every `step`-th voxel."""
    if divisions:
        ids, affected = ids.copy(), np.isin(ids, np.array([d.a for d in divisions], np.uint64))
        voxels = (np.argwhere(affected) + box.start) * step
        ids[affected] = divided(ids[affected], voxels, divisions)
    return ids


def first_voxels(ids: np.ndarray, volume: Box) -> np.ndarray:
    """A voxel of each supervoxel or segment, as rows of z, y, x: an id is its number plus 1."""
    return np.transpose(np.unravel_index(ids.astype(np.int64) - 1, volume.shape)) + volume.start


@dataclass(frozen=True)
class Supervoxels:
    """A run's supervoxel `layer`, with `divisions` made in their order."""

    layer: Layer
    divisions: tuple[Division, ...] = ()

    def within(self, box: Box, step: Triple = (1, 1, 1)) -> tuple[Division, ...]:
        """The divisions that reach into `box`, whose voxels are `step` of the layer's."""
        box = Box(triple(np.multiply(box.start, step)), triple(np.multiply(box.stop, step)))
        return tuple(division for division in self.divisions if (division.box & box).size)

    def read(self, box: Box) -> np.ndarray:
        ids = self.layer.read(box)
        for division in self.within(box):
            shared = division.box & box
            part = ids[shared.within(box)]
            part[division.mask()[shared.within(division.box)] & (part == division.a)] = division.b
        return ids

    def read_labels(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """The voxels of `box` as labels and ids, like `Layer.read_labels`."""
        return labelled(self.read(box)) if self.within(box) else self.layer.read_labels(box)

    def at(self, voxels: np.ndarray) -> np.ndarray:
        """The supervoxel at each of the (voxel, 3) rows of z, y, x."""
        return divided(read_voxels(self.layer, voxels), voxels, self.divisions)


def labelled(volume: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """32-bit labels and sorted ids, such that `ids[labels]` is `volume` and `ids[0]` is 0."""
    values, lengths = encode_runs(volume)
    ids = np.union1d(values, np.zeros(1, values.dtype))
    labels = np.repeat(np.searchsorted(ids, values).astype(np.uint32), lengths)
    return labels.reshape(volume.shape), ids
