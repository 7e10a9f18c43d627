"""What meshes and skeletons share: pieces by chunk, joined by id into sharded files."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from wiremill.engine.shuffle import Shuffle
from wiremill.engine.stage import Feed, Stage, Wave
from wiremill.volumes.attachments import attach
from wiremill.volumes.box import Box, Triple
from wiremill.volumes.grid import Grid
from wiremill.volumes.rows import Rows, group_starts, take
from wiremill.volumes.shards import count_shards, sharding, write_shard
from wiremill.volumes.store import Store

_VOXELS_PER_SHARD, _MOST_SHARDS = 5e7, 1 << 16


@dataclass(frozen=True, kw_only=True)
class Shapes(Stage):
    """Only the pieces' addresses are shuffled, and a joining task holds one object's at a time.

    `key` names the result in the segmentation's folder and in its info.
    """

    key: ClassVar[str]
    slots: ClassVar = {"pieces": "cpu", "sort": "cpu", "join": "cpu"}
    fact_names = "segmentation chunk"

    segmentation: Feed
    chunk: Triple

    @property
    @abstractmethod
    def costs(self) -> tuple[float, float, float]:
        """For a voxel: the bytes and the nanoseconds when cutting, and the latter when joining."""

    @abstractmethod
    def info(self) -> dict[str, Any]: ...

    @abstractmethod
    def cut(self, box: Box) -> Iterator[tuple[int, Rows]]:
        """The id and the piece of each object in a chunk."""

    @abstractmethod
    def assemble(self, pieces: list[Rows]) -> tuple[bytes, bytes]:
        """What lies before an object's value in its shard, and the value."""

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.segmentation.box, self.chunk)

    @property
    def shards(self) -> int:
        return min(count_shards(self.grid.bounds.size, _VOXELS_PER_SHARD), _MOST_SHARDS)

    @cached_property
    def shuffle(self) -> Shuffle:
        return Shuffle(self.scratch, "pieces", len(self.grid), self.shards, "id")

    @property
    def store(self) -> Store:
        return self.output / self.outputs[0]

    def create(self) -> None:
        self.store.put_json("info", self.info() | {"sharding": sharding(self.shuffle.buckets)})
        attach(self.output / "segmentation", self.key)

    def waves(self) -> list[Wave]:
        shards, voxels = self.shuffle.buckets, self.grid.bounds.size
        memory, seconds = 4e8 + 3 * self.storage() / shards, voxels * self.costs[2] / 1e9 / shards
        return [
            Wave.over("pieces", self.grid, self.pieces, *self.costs[:2]),
            *self.shuffle.waves(voxels * 3e-3),
            Wave("join", shards, self.join, memory, seconds),
        ]

    def pieces(self, index: int) -> None:
        found = dict(self.cut(self.grid.box(index)))
        self.scratch.put_sections(f"pieces/{index}", list(found.values()))
        places = {"chunk": np.full(len(found), index), "section": np.arange(len(found))}
        self.shuffle.send(index, {"id": np.array(list(found), np.uint64), **places})

    def join(self, index: int) -> None:
        rows = self.shuffle.receive(index)
        rows = take(rows, np.argsort(rows["id"], kind="stable"))
        starts, data, ends, sizes = group_starts(rows["id"]), bytearray(), [], []
        places = np.column_stack([rows["chunk"], rows["section"]])
        for own in np.split(places, starts)[1:]:
            pieces = [self.scratch.get_section(f"pieces/{c}", n) for c, n in own.tolist()]
            before, value = self.assemble(pieces)
            data += before + value
            ends.append(len(data))
            sizes.append(len(value))
        layout = rows["id"][starts], np.array(ends), bytes(data), np.array(sizes)
        write_shard(self.store, index, self.shuffle.buckets, *layout)
