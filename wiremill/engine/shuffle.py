"""The shuffle of map-reduce: each row goes to the one task that owns a hash of its id.

Every task writes one file, with a section for each task that reads it. With many senders, up to
two waves stand between them and the receivers, and a task of either holds about 500 MB:

- A task of `bundle` joins the files of consecutive senders.
- If the bundles are many too, each is cut into ranges of buckets. A task of `deal` takes one range
  out of several consecutive bundles, and cuts that into its buckets.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from wiremill.engine.stage import Resource, Wave
from wiremill.volumes.id_shards import count_shards, shard_of
from wiremill.volumes.rows import Rows, concatenate, split
from wiremill.volumes.store import Arrays, Store

SHUFFLE_SLOTS: Mapping[str, Resource] = {"bundle": "cpu", "deal": "cpu"}
DIRECT = 1024  # the most senders whose own files one task reads

_BUNDLE_BYTES = 5e8  # a task needs about three times this
_BUCKET_SECONDS, _DISK_SECONDS = 0.03, 3e-4  # for a request
_BYTES_PER_SECOND = 5e7  # read, divided and written
_PIECE = "piece"  # a column whose cells are bytes of any length


@dataclass(frozen=True)
class Shuffle:
    """Takes a table from each of the `senders` tasks of `wave` to `buckets` receivers, by `key`.

    Receivers get rows in the order of their senders. `buckets` is a power of two, and they are the
    shards of `volumes.id_shards`. `sender_bytes` estimates one table; the stage then needs
    `SHUFFLE_SLOTS` and `waves`. A stage whose senders are always few can do without all three.
    """

    scratch: Store
    wave: str
    senders: int
    buckets: int
    key: str
    sender_bytes: float | None = None

    def send(self, sender: int, rows: Rows) -> None:
        name = f"{self.wave}/{sender}.{self.key}"
        self._write(name, [rows], 1 if self.bundles else self.buckets)

    def receive(self, bucket: int) -> Rows:
        return concatenate(self._arrivals(bucket))

    def send_pieces(self, sender: int, pieces: Mapping[int, bytes]) -> None:
        """Send a packed piece of each of some objects, by their ids."""
        ids = np.fromiter(pieces, np.uint64)
        self.send(sender, {self.key: ids, _PIECE: np.fromiter(pieces.values(), object)})

    def receive_pieces(self, bucket: int) -> Iterator[tuple[int, bytes]]:
        for rows in self._arrivals(bucket):
            yield from zip(rows[self.key].tolist(), rows[_PIECE], strict=True)

    def waves(
        self,
        name: str,
        run: Callable[[int], None],
        memory: float,
        seconds: float,
        writes: float = 1,
        reads: float = 0,
    ) -> list[Wave]:
        """The waves in between, if any, and then the receivers' wave, as `Wave` describes it.

        The time and the requests that it takes to receive are added to its estimates.
        """
        bundled = (self.sender_bytes or 0) * self.bundle_size
        dealt = bundled * self.deal_size / self.ranges
        between = (
            ("bundle", self.bundles, self._bundle, self.bundle_size, bundled),
            ("deal", self.deals * self.ranges, self._deal, 2 * self.deal_size, dealt),
        )
        waves = [
            Wave(slot, count, task, 3e8 + 3 * size, self._seconds(requests, size), reads=requests)
            for slot, count, task, requests, size in between
            if count
        ]
        requests = 2 * (self.deals or self.bundles or self.senders)  # a section's place, and itself
        seconds, reads = seconds + self._seconds(requests, self.receiver_bytes), reads + requests
        return [*waves, Wave(name, self.buckets, run, memory, seconds, writes=writes, reads=reads)]

    @property
    def receiver_bytes(self) -> float:
        return (self.sender_bytes or 0) * self.senders / self.buckets

    @property
    def bundle_size(self) -> int:
        """The number of senders in a bundle."""
        return max(min(int(_BUNDLE_BYTES / (self.sender_bytes or 1)), DIRECT), 1)

    @property
    def bundles(self) -> int:
        """The number of bundles; 0 if receivers read the senders' own files."""
        is_direct = self.sender_bytes is None or self.senders <= DIRECT
        return 0 if is_direct else math.ceil(self.senders / self.bundle_size)

    @property
    def deal_size(self) -> int:
        """The bundles that `deal` takes at once. The buckets' square root costs fewest requests."""
        return count_shards(math.sqrt(max(self.buckets, DIRECT)), 1)

    @property
    def deals(self) -> int:
        """The number of such groups of bundles; 0 if receivers read the bundles."""
        return math.ceil(self.bundles / self.deal_size) if self.bundles > self.deal_size else 0

    @property
    def ranges(self) -> int:
        """The number of sections in a bundle, each for a range of buckets."""
        return min(self.deal_size, self.buckets) if self.deals else self.buckets

    def _arrivals(self, bucket: int) -> Iterator[Rows]:
        width = self.buckets // self.ranges
        if self.deals:
            tasks = range(bucket // width, self.deals * self.ranges, self.ranges)
            return (self._read(f"deal/{task}", bucket % width, width) for task in tasks)
        if self.bundles:
            return (self._read(f"bundle/{n}", bucket, self.buckets) for n in range(self.bundles))
        return (self._sent(sender, bucket, self.buckets) for sender in range(self.senders))

    def _bundle(self, index: int) -> None:
        senders = range(self.senders)[index * self.bundle_size :][: self.bundle_size]
        tables = (self._sent(sender, 0, 1) for sender in senders)
        self._write(f"bundle/{index}", tables, self.ranges, self.buckets // self.ranges)

    def _deal(self, index: int) -> None:
        deal, section = divmod(index, self.ranges)
        bundles = range(self.bundles)[deal * self.deal_size :][: self.deal_size]
        tables = (self._read(f"bundle/{n}", section, self.ranges) for n in bundles)
        self._write(f"deal/{index}", tables, self.buckets // self.ranges)

    def _sent(self, sender: int, section: int, sections: int) -> Rows:
        return self._read(f"{self.wave}/{sender}.{self.key}", section, sections)

    def _write(self, name: str, tables: Iterable[Rows], sections: int, width: int = 1) -> None:
        """Store `tables` as one, in `sections` that are each for `width` consecutive buckets."""
        if sections == 1:  # which is then read with one request, and not two
            self.scratch.put_arrays(name, _stored(concatenate(tables)))
            return
        rows = concatenate(tables)
        owners = shard_of(rows[self.key], self.buckets) // width % sections
        parts = list(map(_stored, split(rows, owners, sections)))
        del rows  # before packing makes two more copies
        self.scratch.put_sections(name, parts)

    def _read(self, name: str, section: int, sections: int) -> Rows:
        store = self.scratch
        return _loaded(store.get_section(name, section) if sections > 1 else store.get_arrays(name))

    def _seconds(self, requests: int, size: float) -> float:
        wait = _DISK_SECONDS if self.scratch.path else _BUCKET_SECONDS
        return requests * wait + size / _BYTES_PER_SECOND


def _stored(rows: Rows) -> Arrays:
    """`rows` as plain arrays: any pieces lie end to end, between their `edges`."""
    if _PIECE not in rows:
        return rows
    pieces = rows[_PIECE].tolist()
    edges = np.cumsum([0, *map(len, pieces)])
    return rows | {_PIECE: np.frombuffer(b"".join(pieces), np.uint8), "edges": edges}


def _loaded(arrays: Arrays) -> Rows:
    """Undo `_stored`."""
    if _PIECE not in arrays:
        return arrays
    data, edges = arrays[_PIECE].data, arrays.pop("edges").tolist()
    pieces = (data[start:stop].tobytes() for start, stop in pairwise(edges))
    return arrays | {_PIECE: np.fromiter(pieces, object)}
