"""Meshes and solids of any set of supervoxels, block by block, so that an edit redoes little.

They follow a sample of the voxels. `members` are sorted supervoxel ids; places are z, y, x in nm.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from wiremill.proofreading.divisions import (
    Division,
    Supervoxels,
    divided_sample,
    first_voxels,
    labelled,
)
from wiremill.shapes.marching_cubes import surfaces, weld
from wiremill.volumes.box import Box, Triple, triple
from wiremill.volumes.cache import Cached
from wiremill.volumes.grid import Grid
from wiremill.volumes.layer import Layer
from wiremill.volumes.rows import Rows, concatenate, fold

_PITCH = 40  # nm between samples, at most
_BLOCK = (32, 64, 64)  # samples
_LEAST_SIDE, _MOST_BOXES = 50, 500_000  # nm, and boxes, of a solid
_CACHED_SAMPLES, _CACHED_BLOCKS, _CACHED_SHAPES = 20_000_000, 8192, 2048
_FACES = [(axis, side) for axis in range(3) for side in (0, -1)]


class _Part(NamedTuple):
    """All that decides the shape of a cell within a block."""

    block: int
    divisions: tuple[Division, ...]
    members: bytes


class CellShapes:
    """The shapes of cells in a supervoxel `layer`, from voxels at most `_PITCH` nm apart."""

    def __init__(self, layer: Layer) -> None:
        scales = Layer.open_scales(layer.store.url)
        limit = np.maximum(layer.resolution, _PITCH)
        self._scale = [scale for scale in scales if (scale.resolution <= limit).all()][-1]
        room = np.minimum(_PITCH / np.array(self._scale.resolution), self._scale.bounds.shape)
        self._stride = 2 ** np.log2(room.clip(1)).astype(int)
        self._layer, self._pitch = layer, self._stride * self._scale.resolution
        self._step = triple(np.rint(self._pitch / layer.resolution))
        corners = self._scale.bounds.start, self._scale.bounds.stop
        self._bounds = Box(*(triple(-(np.array(corner) // -self._stride)) for corner in corners))
        chunks = Grid(self._bounds, triple(-(np.array(self._scale.grid.chunk) // -self._stride)))
        self._samples = Cached(self, chunks, _CACHED_SAMPLES)
        self._blocks = Grid(self._bounds, _BLOCK)
        self._contents = lru_cache(_CACHED_BLOCKS)(self._find_contents)
        self._mesh = lru_cache(_CACHED_SHAPES)(self._make_mesh)
        self._pooled = lru_cache(_CACHED_SHAPES)(self._pool)

    def read(self, box: Box) -> np.ndarray:
        """The supervoxels at the samples of `box`."""
        first, last = self._stride * box.start, self._stride * np.subtract(box.stop, 1)
        voxels = self._scale.read(Box(triple(first), triple(last + 1)))
        return voxels[*(slice(None, None, n) for n in self._stride)].copy()

    def blocks(self, members: np.ndarray, divisions: tuple[Division, ...]) -> list[int]:
        """The blocks of a cell: those with its `members`' first voxels, and all they reach."""
        firsts = first_voxels(members, self._layer.bounds) // self._step - self._bounds.start
        numbers = np.ravel_multi_index(tuple(firsts.T), self._bounds.shape, mode="clip")
        found = np.unique(self._blocks.home(numbers)).tolist()
        seen = set(found)
        for block in found:  # grows as it goes
            _, *faces = self._contents(block, self._divisions(block, divisions))
            for (axis, side), ids in zip(_FACES, faces, strict=True):
                step = triple(np.eye(3)[axis] * (1 if side else -1))
                other = self._blocks.neighbour(block, step)
                if other is not None and other not in seen and len(_among(ids, members)):
                    seen.add(other)
                    found.append(other)
        return found

    def mesh(self, block: int, members: np.ndarray, divisions: tuple[Division, ...]) -> bytes:
        """A block's part of a cell's mesh, in Neuroglancer's single-resolution format."""
        inside = block < len(self._blocks)
        return self._mesh(self._part(block, members, divisions)) if inside else bytes(4)

    def solid(
        self, members: np.ndarray, divisions: tuple[Division, ...], volume: float
    ) -> tuple[Rows, np.ndarray]:
        """The cell on a grid that suits its `volume` in µm³, and the size of that grid's boxes.

        There is a row for each supervoxel `id` in each `box`, with the `place` of one of its
        `samples` there. A supervoxel that no sample hits has its first voxel.
        """
        doublings = max(np.ceil(np.log2(volume * 1e9 / _MOST_BOXES / _LEAST_SIDE**3) / 3), 0)
        pool = triple(np.rint(_LEAST_SIDE * 2**doublings / self._pitch).clip(1))
        parts = (self._part(block, members, divisions) for block in self.blocks(members, divisions))
        rows = concatenate(self._pooled(part, pool) for part in parts)
        missed = np.setdiff1d(members, rows["id"])
        firsts = first_voxels(missed, self._layer.bounds)
        others = {
            "id": missed,
            "box": firsts // self._step // pool,
            "samples": np.ones_like(missed, int),
            "place": (firsts + 0.5) * self._layer.resolution,
        }
        return concatenate([rows, others]), self._pitch * pool

    def _in_nm(self, samples: np.ndarray) -> np.ndarray:
        return (samples * self._stride + 0.5) * self._scale.resolution

    def _window(self, block: int) -> Box:
        """A block's samples and one plane beyond, so that its mesh meets its neighbours'."""
        return self._blocks.box(block).grown((0, 0, 0), (1, 1, 1)) & self._bounds

    def _divisions(self, block: int, divisions: tuple[Division, ...]) -> tuple[Division, ...]:
        return Supervoxels(self._layer, divisions).within(self._window(block), self._step)

    def _labels(self, block: int, divisions: tuple[Division, ...]) -> tuple[np.ndarray, np.ndarray]:
        window = self._window(block)
        return labelled(divided_sample(self._samples.read(window), window, self._step, divisions))

    def _find_contents(self, block: int, divisions: tuple[Division, ...]) -> list[np.ndarray]:
        """The supervoxels in a block, and then those on each of its faces."""
        labels, ids = self._labels(block, divisions)
        return [ids, *(ids[np.unique(labels.take(side, axis))] for axis, side in _FACES)]

    def _part(self, block: int, members: np.ndarray, divisions: tuple[Division, ...]) -> _Part:
        divisions = self._divisions(block, divisions)
        present = self._contents(block, divisions)[0]
        return _Part(block, divisions, _among(present, members).tobytes())

    def _member_labels(self, part: _Part) -> tuple[np.ndarray, np.ndarray]:
        labels, ids = self._labels(part.block, part.divisions)
        return labels * np.isin(ids, np.frombuffer(part.members, np.uint64))[labels], ids

    def _make_mesh(self, part: _Part) -> bytes:
        """Mesh a part by marching cubes. Background surrounds the volume, to close surfaces."""
        window, mask = self._window(part.block), self._member_labels(part)[0] > 0
        last = np.equal(self._blocks.box(part.block).stop, self._bounds.stop)
        rims = np.column_stack([np.equal(window.start, self._bounds.start), last]).astype(int)
        start = triple(window.start - rims[:, 0])
        for _, piece in surfaces(np.pad(mask, rims).view(np.uint8), start, (1, 1, 1), 0):
            vertices, faces = weld([piece])
            points = self._in_nm(vertices[:, ::-1] - 0.5)[:, ::-1].astype("<f4")
            count = len(points).to_bytes(4, "little")
            return count + points.tobytes() + faces.astype("<u4").tobytes()
        return bytes(4)

    def _pool(self, part: _Part, pool: Triple) -> Rows:
        labels, ids = self._member_labels(part)
        samples = np.argwhere(labels) + self._window(part.block).start
        boxes = samples // pool
        rows = {"id": ids[labels[labels > 0]], "box": boxes, "place": self._in_nm(samples)}
        rows |= {"samples": np.ones(len(boxes), int), "key": boxes @ (1 << 40, 1 << 20, 1)}
        pooled = fold(rows, ("key", "id"), {"samples": np.add})
        del pooled["key"]
        return pooled


def _among(ids: np.ndarray, members: np.ndarray) -> np.ndarray:
    return ids[members[np.searchsorted(members, ids).clip(max=len(members) - 1)] == ids]
