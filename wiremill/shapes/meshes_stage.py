"""Meshes, by marching cubes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from wiremill.shapes.shapes_stage import Shapes
from wiremill.volumes.box import Box, Resolution, Triple, flip, triple
from wiremill.volumes.id_shards import count_shards
from wiremill.volumes.rows import Rows, group_starts


@dataclass(frozen=True, kw_only=True)
class Meshes(Shapes):
    """Make a 3D mesh of each cell.

    With a `stride`, the middle voxel of each block of that size stands for the whole block.
    Simplifying moves a surface by at most `max_error` nm.
    """

    name = "meshes"
    key = "mesh"
    outputs = ("segmentation/mesh",)

    max_error: float
    stride: Triple | None = None

    @property
    def costs(self) -> tuple[float, float, float]:
        return 20 + 90 * self._share, 20 + 230 * self._share, 500 * self._share

    @property
    def piece_bytes(self) -> float:
        return 4 * self._share

    @property
    def _share(self) -> float:
        """The mesh's faces, as a share of those that all voxels would give."""
        return float(np.mean(self.stride) / np.prod(self.stride)) if self.stride else 1

    @property
    def _step(self) -> Resolution:
        """The size of a block, in nm."""
        z, y, x = np.multiply(self.stride or 1, self.segmentation.layer.resolution).tolist()
        return z, y, x

    @property
    def _bits(self) -> int:
        """The bits of a coordinate. Unsimplified vertices lie on a lattice that 10 hold exactly."""
        return 10 if self.stride and not self.max_error else 16

    @property
    def shards(self) -> int:
        """Each shard is a task, and even a small volume should keep several cores busy."""
        return max(super().shards, min(count_shards(len(self.grid), 2), 8) if self.stride else 1)

    def storage(self) -> float:
        return self.grid.bounds.size * self._share * (1.2 if self._bits == 16 else 0.3)

    def info(self) -> dict[str, Any]:
        transform = np.eye(3, 4) * [*flip(self._step), 0]
        off_centre = 1 - np.remainder(self.stride or 1, 2)
        transform[:, 3] = (off_centre * np.array(self.segmentation.layer.resolution) / 2)[::-1]
        return {
            "@type": "neuroglancer_multilod_draco",
            "vertex_quantization_bits": self._bits,
            "transform": transform.ravel().tolist(),
            "lod_scale_multiplier": 1,
            "mip": 0,
        }

    def with_overlap(self, box: Box) -> Box:
        return box.grown((0, 0, 0), self.stride or (1, 1, 1)) & self.grid.bounds

    def cut(self, box: Box) -> Iterator[tuple[int, Rows]]:
        """Chunks share a plane of blocks, and background lies all around the volume."""
        from wiremill.shapes.marching_cubes import surfaces

        stride, volume = np.array(self.stride or (1, 1, 1)), self.grid.bounds
        labels, ids = self.read_labels(wider := self.with_overlap(box))
        first = (stride // 2 - box.start) % stride  # the chunk's first voxel in a block's middle
        rim = np.equal(box.start, volume.start)
        sample = labels[*(slice(a, None, n) for a, n in zip(first, stride, strict=True))]
        blocks = -((first - box.shape) // stride) + 1
        sample = np.pad(sample, np.column_stack([rim, blocks - sample.shape]))
        start = triple((box.start + first) // stride - rim)
        pieces = dict(surfaces(sample, start, self._step, self.max_error))
        if stride.max() > 1:
            pieces |= _missed(labels[box.within(wider)], box.start, stride, list(pieces))
        return ((int(ids[label]), pieces[label]) for label in sorted(pieces))

    def assemble(self, pieces: list[Rows]) -> tuple[bytes, bytes]:
        from wiremill.shapes.marching_cubes import specks, weld
        from wiremill.shapes.multires import encode

        if drawn := [piece for piece in pieces if "faces" in piece]:
            return encode(*weld(drawn), self._step, self._bits)
        blocks = np.unique(np.concatenate([piece["blocks"] for piece in pieces]), axis=0)
        return encode(*specks(blocks), self._step, self._bits)


def _missed(
    labels: np.ndarray, start: Triple, stride: np.ndarray, drawn: list[int]
) -> dict[int, Rows]:
    """The (z, y, x) `blocks` that each other label touches, in case no chunk has a sample of it."""
    missed = np.ones(max(labels.max(), *drawn, 0) + 1, bool)
    missed[[0, *drawn]] = False
    places = np.unravel_index(np.flatnonzero(missed[labels]), labels.shape)
    blocks = (np.transpose(places) + start) // stride
    rows = np.unique(np.column_stack([labels[places], blocks]), axis=0)
    groups = np.split(rows, group_starts(rows[:, 0]))[1:]
    return {int(group[0, 0]): {"blocks": group[:, 1:]} for group in groups}
