"""Scales in Neuroglancer's sharded format, where one file holds all the chunks of a box.

A chunk's key is its compressed Morton code: the bits of its place in the grid, taken from x, y and
z in turn. The high bits name its shard, so shards are boxes. A shard is a table of its chunks, and
then each of them in gzip.

tensorstore reads and writes these too, but makes more requests for part of a shard, and lacks the
encoding fpzip.
"""

from __future__ import annotations

import itertools
import math
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from wiremill.errors import DamagedFileError
from wiremill.volumes.box import Triple, triple
from wiremill.volumes.grid import Grid
from wiremill.volumes.store import Store

_HEADER, _ROW = 16, 24  # bytes: where the table lies; and a chunk's key, place and size
_GAP = 4 << 20  # unwanted bytes that take a bucket less time to send than another request does
_LARGEST_CHUNK = 1 << 22  # voxels; a viewer loads whole chunks
_WIDEST_CHUNK = 512  # voxels; a later task holds all the chunks that it touches
_MOST_HALVINGS = 6  # of a task's side, to get a chunk's
_MOST_BITS = 3 * _MOST_HALVINGS
_GZIP = 16 + zlib.MAX_WBITS
_READERS = 8  # shards that are fetched from a bucket at once


@dataclass(frozen=True)
class Sharding:
    """The chunks of `grid` whose keys differ only in the lowest `bits` share a file."""

    grid: Grid
    bits: int

    @classmethod
    def of_scale(cls, grid: Grid, stated: Mapping[str, Any]) -> Sharding | None:
        """The sharding that a scale has `stated`; None unless it is laid out as wiremill's."""
        sharding = cls(grid, stated.get("preshift_bits", 0))
        return sharding if sharding.bits <= _MOST_BITS and sharding.info() == stated else None

    @cached_property
    def axes(self) -> tuple[int, ...]:
        """The axis, of z, y, x, that gives each bit of a key, from the lowest."""
        widths = [(count - 1).bit_length() for count in self.grid.shape]
        return tuple(axis for bit in range(max(widths)) for axis in (2, 1, 0) if bit < widths[axis])

    @cached_property
    def shards(self) -> Grid:
        low = self.axes[: self.bits]
        sides = (side << low.count(axis) for axis, side in enumerate(self.grid.chunk))
        return Grid(self.grid.bounds, triple(sides))

    def info(self) -> dict[str, Any]:
        return {
            "@type": "neuroglancer_uint64_sharded_v1",
            "hash": "identity",
            "preshift_bits": self.bits,
            "minishard_bits": 0,
            "shard_bits": len(self.axes) - self.bits,
            "minishard_index_encoding": "raw",
            "data_encoding": "gzip",
        }

    def key(self, chunk: int) -> int:
        """The compressed Morton code of the chunk with this index in the grid."""
        cell, key = list(self.grid.cell(chunk)), 0
        for bit, axis in enumerate(self.axes):
            cell[axis], low = divmod(cell[axis], 2)
            key |= low << bit
        return key

    def name(self, chunk: int) -> str:
        """The name of the file that holds a chunk."""
        digits = -(-(len(self.axes) - self.bits) // 4)
        return f"{self.key(chunk) >> self.bits:0{digits}x}.shard"

    def first_chunk(self, name: str) -> int:
        """The index of the first chunk in the file `name`."""
        key, cell = int(name.removesuffix(".shard"), 16) << self.bits, [0, 0, 0]
        for bit, axis in reversed(list(enumerate(self.axes))):
            cell[axis] = 2 * cell[axis] + (key >> bit & 1)
        return self.grid.index(triple(cell))

    def write(self, store: Store, chunks: Mapping[int, bytes]) -> None:
        """Store packed chunks, by their indices in the grid. They must make whole shards."""
        for name, members in self._by_file(chunks).items():
            if len(members) != self._count(members[0]):
                raise ValueError(f"only part of {store / name} was given")
            values = [chunks[chunk] for chunk in members]
            table = np.zeros((3, len(members)), "<u8")
            table[0] = np.diff([self.key(chunk) for chunk in members], prepend=0)
            table[1, 0], table[2] = table.nbytes, [len(value) for value in values]
            header = np.array([0, table.nbytes], "<u8")
            store.put(name, b"".join([header.tobytes(), table.tobytes(), *values]))

    def fetch(self, store: Store, chunks: Iterable[int]) -> dict[int, bytes]:
        """Packed chunks, by their indices. Absent ones are left out."""
        files, fetch = self._by_file(chunks), partial(self._fetch, store)
        if store.path or len(files) < 2:
            parts = list(map(fetch, files, files.values()))
        else:
            with ThreadPoolExecutor(_READERS) as readers:
                parts = list(readers.map(fetch, files, files.values()))
        return {chunk: value for part in parts for chunk, value in part.items()}

    @staticmethod
    def pack(encoded: bytes) -> bytes:
        return zlib.compress(encoded, 1, _GZIP)

    @staticmethod
    def unpack(value: bytes) -> bytes:
        """The encoded chunk. Raises ValueError if it is damaged."""
        try:
            return zlib.decompress(value, _GZIP)
        except zlib.error as error:
            raise ValueError(error) from None

    def _by_file(self, chunks: Iterable[int]) -> dict[str, list[int]]:
        files = defaultdict(list)
        for chunk in sorted(chunks, key=self.key):
            files[self.name(chunk)].append(chunk)
        return files

    def _count(self, chunk: int) -> int:
        """The number of chunks in the shard of `chunk`."""
        shard = next(self.shards.touching(self.grid.box(chunk)))
        return len(Grid(self.shards.box(shard), self.grid.chunk))

    def _fetch(self, store: Store, name: str, members: list[int]) -> dict[int, bytes]:
        """The packed `members` of one shard, by their indices.

        That takes one request if most are wanted; else one for the table, and a few more.
        """
        count = self._count(members[0])
        head = store.get(name, None if 2 * len(members) > count else (0, _HEADER + _ROW * count))
        if head is None:
            return {}

        def cut(start: int, stop: int) -> bytes:
            start, stop = _HEADER + start, _HEADER + stop
            data = head[start:stop] if stop <= len(head) else b""
            if len(head) < stop < start + (1 << 36):
                data = store.require(name, (start, stop))
            if len(data) != stop - start:
                raise DamagedFileError((store / name).url, "is damaged: it is cut short")
            return data

        start, stop = np.frombuffer(cut(-_HEADER, 0), "<u8").tolist()
        if not 0 < stop - start <= _ROW * count or (stop - start) % _ROW:
            raise DamagedFileError((store / name).url, "is damaged: its table is wrong")
        steps, gaps, sizes = np.frombuffer(cut(start, stop), "<u8").reshape(3, -1)
        ends, wanted = (gaps + sizes).cumsum(), {self.key(chunk): chunk for chunk in members}
        rows = zip((ends - sizes).tolist(), ends.tolist(), steps.cumsum().tolist(), strict=True)
        found = dict[int, bytes]()
        for run in _runs([row for row in rows if row[2] in wanted], 0 if store.path else _GAP):
            data = cut(first := run[0][0], run[-1][1])
            found |= {wanted[key]: data[a - first : b - first] for a, b, key in run}
        return found


def _runs(rows: list[Triple], gap: int) -> Iterator[list[Triple]]:
    """Rows of start, stop and key, grouped where at most `gap` bytes lie between them."""
    breaks = [n for n in range(1, len(rows)) if not 0 <= rows[n][0] - rows[n - 1][1] <= gap]
    edges = [0, *breaks, len(rows)] if rows else []
    return (rows[first:last] for first, last in itertools.pairwise(edges))


@lru_cache
def sharding_for(tasks: Grid, wanted: Triple) -> Sharding:
    """The fewest shards of which none lies in two `tasks`, with chunks most like the `wanted`."""
    sides = list(map(_sides, tasks.chunk, tasks.bounds.shape, wanted))

    def largest(chunk: Triple) -> Sharding:
        grid = Grid(tasks.bounds, chunk)
        bits = range(min(len(Sharding(grid, 0).axes), _MOST_BITS) + 1)
        return Sharding(grid, max(n for n in bits if fits(Sharding(grid, n).shards)))

    def fits(shards: Grid) -> bool:
        rows = zip(tasks.shape, tasks.chunk, shards.chunk, strict=True)
        return all(count == 1 or task % side == 0 for count, task, side in rows)

    def cost(sharding: Sharding) -> tuple[float, ...]:
        chunk = sharding.grid.chunk
        unlike = sum(math.log(side / best) ** 2 for side, best in zip(chunk, wanted, strict=True))
        size = max(math.prod(chunk), _LARGEST_CHUNK), max(*chunk[1:], _WIDEST_CHUNK)
        return *size, len(sharding.shards), unlike

    return min((largest(triple(chunk)) for chunk in itertools.product(*sides)), key=cost)


def _sides(task: int, volume: int, wanted: int) -> list[int]:
    """The sides that a chunk can have along an axis. Shards double them, so they divide a task."""
    parts = [1 << halvings for halvings in range(_MOST_HALVINGS + 1)]
    if task >= volume:
        return sorted({-(-volume // count) for count in parts})
    halves = {task // count for count in parts if task % count == 0}
    return sorted({*halves, nearest_divisor(task, wanted)})


def nearest_divisor(number: int, wanted: int) -> int:
    divisors = (n for n in range(1, number + 1) if number % n == 0)
    return min(divisors, key=lambda n: abs(math.log(n / wanted)))
