"""Brings each chunk's pieces to the shards of their objects, many to a request."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from wiremill.engine import shuffle
from wiremill.engine.stage import Wave
from wiremill.volumes.id_shards import count_shards, shard_of
from wiremill.volumes.store import Arrays, Store

Load = list[tuple[int, bytes]]  # the id of an object, and a packed piece of it

_BUNDLE_BYTES = 5e8  # a task holds about three times this
_BUCKET_SECONDS, _DISK_SECONDS = 0.03, 3e-4  # for a request
_BYTES_PER_SECOND = 5e7  # read, dealt out and written


@dataclass(frozen=True)
class Freight:
    """A shuffle of the pieces themselves, which are too large for `Shuffle` to sort in one wave.

    Each task writes one file, with a section for each task that reads it. Up to `shuffle.DIRECT`
    chunks write for the shards. Of more, a task of `bundle` takes a run. If the bundles are many
    too, each is cut into `ways` ranges of shards, and a task of `deal` takes one range out of
    `ways` bundles. Pieces stay in the order of their chunks.
    """

    scratch: Store
    chunks: int
    shards: int
    chunk_bytes: float

    @property
    def run(self) -> int:
        """The chunks in a bundle."""
        return max(min(int(_BUNDLE_BYTES / self.chunk_bytes), shuffle.DIRECT), 1)

    @property
    def bundles(self) -> int:
        return -(-self.chunks // self.run) if self.chunks > shuffle.DIRECT else 0

    @property
    def ways(self) -> int:
        """The shards' square root makes for the fewest requests."""
        return count_shards(math.sqrt(max(self.shards, shuffle.DIRECT)), 1)

    @property
    def groups(self) -> int:
        """The runs of `ways` bundles, if there is need to deal."""
        return -(-self.bundles // self.ways) if self.bundles > self.ways else 0

    @property
    def ranges(self) -> int:
        """The sections of a bundle."""
        return min(self.ways, self.shards) if self.groups else self.shards

    @property
    def shard_bytes(self) -> float:
        return self.chunk_bytes * self.chunks / self.shards

    @property
    def shard_reads(self) -> int:
        return 2 * (self.groups or self.bundles or self.chunks)

    @property
    def shard_seconds(self) -> float:
        """To receive them."""
        return self._seconds(self.shard_reads, self.shard_bytes)

    def waves(self) -> list[Wave]:
        """Those between chunks and shards, if any."""
        bundled = self.chunk_bytes * self.run
        dealt = bundled * self.ways / self.ranges
        rounds = (
            ("bundle", self.bundles, self._bundle, self.run, bundled),
            ("deal", self.groups * self.ranges, self._deal, 2 * self.ways, dealt),
        )
        return [
            Wave(name, count, run, 3e8 + 3 * size, self._seconds(requests, size), reads=requests)
            for name, count, run, requests, size in rounds
            if count
        ]

    def send(self, chunk: int, load: Load) -> None:
        self._put(f"pieces/{chunk}.load", [load], 1 if self.bundles else self.shards)

    def receive(self, shard: int) -> Iterator[Load]:
        if self.groups:
            each = self.shards // self.ranges
            tasks = range(shard // each, self.groups * self.ranges, self.ranges)
            return (self._get(f"deal/{task}", shard % each, each) for task in tasks)
        if self.bundles:
            return (self._get(f"bundle/{n}", shard, self.shards) for n in range(self.bundles))
        return (self._sent(chunk, shard, self.shards) for chunk in range(self.chunks))

    def _bundle(self, index: int) -> None:
        loads = (self._sent(n, 0, 1) for n in range(self.chunks)[index * self.run :][: self.run])
        self._put(f"bundle/{index}", loads, self.ranges, self.shards // self.ranges)

    def _deal(self, index: int) -> None:
        group, section = divmod(index, self.ranges)
        bundles = range(self.bundles)[group * self.ways :][: self.ways]
        loads = (self._get(f"bundle/{n}", section, self.ranges) for n in bundles)
        self._put(f"deal/{index}", loads, self.shards // self.ranges)

    def _sent(self, chunk: int, section: int, sections: int) -> Load:
        return self._get(f"pieces/{chunk}.load", section, sections)

    def _put(self, name: str, loads: Iterable[Load], sections: int, width: int = 1) -> None:
        """A section is for `width` shards in a row."""
        rows = [(list[int](), list[int](), bytearray()) for _ in range(sections)]
        for load in loads:
            shards = shard_of(np.array([key for key, _ in load], np.uint64), self.shards)
            for (key, piece), owner in zip(load, shards // width % sections, strict=True):
                ids, ends, data = rows[owner]
                data += piece
                ids.append(key)
                ends.append(len(data))
        parts: list[Arrays] = [
            {"index": np.array([ids, ends], np.uint64), "data": np.frombuffer(data, np.uint8)}
            for ids, ends, data in rows
        ]
        if sections == 1:  # which then takes one request, and not two
            self.scratch.put_arrays(name, parts[0])
        else:
            self.scratch.put_sections(name, parts)

    def _get(self, name: str, section: int, sections: int) -> Load:
        store = self.scratch
        part = store.get_arrays(name) if sections == 1 else store.get_section(name, section)
        ids, ends = part["index"].tolist()
        spans = zip(ids, pairwise([0, *ends]), strict=True)
        return [(key, part["data"][start:stop].tobytes()) for key, (start, stop) in spans]

    def _seconds(self, requests: int, size: float) -> float:
        wait = _DISK_SECONDS if self.scratch.path else _BUCKET_SECONDS
        return requests * wait + size / _BYTES_PER_SECOND
