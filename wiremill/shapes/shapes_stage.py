"""What meshes and skeletons share: pieces by chunk, joined by id into sharded files."""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np

from wiremill.engine.shuffle import SHUFFLE_SLOTS, Shuffle
from wiremill.engine.stage import Feed, Stage, Wave
from wiremill.volumes.attachments import attach
from wiremill.volumes.box import Box, Triple
from wiremill.volumes.grid import Grid
from wiremill.volumes.id_shards import count_shards, read_shard, sharding, write_shard
from wiremill.volumes.rows import Rows
from wiremill.volumes.store import Store, pack

_VOXELS_PER_SHARD, _MOST_SHARDS = 5e7, 1 << 16


class Edits(Protocol):
    def edited(self, segments: np.ndarray) -> np.ndarray:
        """Whether each is an edited segment, by its id before the edits or after them."""


@dataclass(frozen=True)
class Unedited:
    """The folder of the `run` that `edits` were made on, which has the same result without them."""

    digest: ClassVar = True

    run: Store
    edits: Edits


@dataclass(frozen=True, kw_only=True)
class Shapes(Stage):
    """A shape for each object of a segmentation, attached to that layer under the name `key`.

    A task of `pieces` cuts a chunk into a piece of each object. A task of `join` receives those of
    one shard, holds them packed, and assembles one object at a time.
    """

    key: ClassVar[str]
    slots: ClassVar = {"pieces": "cpu", **SHUFFLE_SLOTS, "join": "cpu"}

    segmentation: Feed
    chunk: Triple
    unedited: Unedited | None = None

    @property
    @abstractmethod
    def costs(self) -> tuple[float, float, float]:
        """Estimates for a voxel: the bytes to cut it, the ns to cut it, and the ns to join it."""

    @property
    @abstractmethod
    def piece_bytes(self) -> float:
        """An estimate of the packed pieces' bytes, for each voxel."""

    @abstractmethod
    def info(self) -> dict[str, Any]: ...

    def with_overlap(self, box: Box) -> Box:
        """The box that a chunk's pieces are made from."""
        return box.grown((0, 0, 0), (1, 1, 1)) & self.grid.bounds

    @abstractmethod
    def cut(self, box: Box) -> Iterator[tuple[int, Rows]]:
        """The id and the piece of each object in a chunk."""

    @abstractmethod
    def assemble(self, pieces: list[Rows]) -> tuple[bytes, bytes]:
        """An object's bytes in its shard: those that lie before its value, and the value."""

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.segmentation.box, self.chunk)

    @property
    def shards(self) -> int:
        return min(count_shards(self.grid.bounds.size, _VOXELS_PER_SHARD), _MOST_SHARDS)

    @cached_property
    def shuffle(self) -> Shuffle:
        chunk_bytes = self.piece_bytes * self.grid.box(0).size
        return Shuffle(self.scratch, "pieces", len(self.grid), self.shards, "id", chunk_bytes)

    @property
    def store(self) -> Store:
        return self.output / self.outputs[0]

    def create(self) -> None:
        self.store.put_json("info", self.info() | {"sharding": sharding(self.shards)})
        attach(self.output / "segmentation", self.key)

    def waves(self) -> list[Wave]:
        memory = 4e8 + self.shuffle.receiver_bytes + 3 * self.storage() / self.shards
        seconds = self.grid.bounds.size * self.costs[2] / 1e9 / self.shards
        return [
            Wave.over("pieces", self.grid, self.pieces, *self.costs[:2]),
            *self.shuffle.waves("join", self.join, memory, seconds),
        ]

    def read_labels(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """The segmentation, in which only the objects that need a new shape are not background."""
        labels, ids = self.segmentation.layer.read_labels(box)
        if self.unedited:
            labels *= self.unedited.edits.edited(ids)[labels]
        return labels, ids

    def pieces(self, index: int) -> None:
        box = self.grid.box(index)
        found = () if self._is_unedited(self.with_overlap(box)) else self.cut(box)
        self.shuffle.send_pieces(index, {key: pack(piece) for key, piece in found})

    def join(self, index: int) -> None:
        packed, shapes = defaultdict(list), self._unedited_shapes(index)
        for key, piece in self.shuffle.receive_pieces(index):
            packed[key].append(piece)
        for key in sorted(packed):
            pieces = [self.scratch.unpack("pieces", piece) for piece in packed.pop(key)]
            shapes[key] = self.assemble(pieces)
        keys = sorted(shapes)
        sizes = np.array([list(map(len, shapes[key])) for key in keys], int).reshape(-1, 2)
        data = b"".join(part for key in keys for part in shapes[key])
        ids, ends, value_sizes = np.array(keys, np.uint64), sizes.sum(1).cumsum(), sizes[:, 1]
        write_shard(self.store, index, self.shards, ids, ends, data, value_sizes)

    def _is_unedited(self, box: Box) -> bool:
        layer = self.segmentation.layer
        return bool(self.unedited and not self.unedited.edits.edited(layer.ids_near(box)).any())

    def _unedited_shapes(self, shard: int) -> dict[int, tuple[bytes, bytes]]:
        if not self.unedited:
            return {}
        shapes = read_shard(self.unedited.run / self.outputs[0], shard, self.shards)
        keys = np.array(list(shapes), np.uint64)
        return {key: shapes[key] for key in keys[~self.unedited.edits.edited(keys)].tolist()}
