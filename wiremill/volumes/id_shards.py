"""Neuroglancer's sharded files, which hold many small values by uint64 key.

A task writes one whole file, from arrays. The libraries that write them go key by key, which for
millions of synapses takes longer than finding them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from wiremill.errors import DamagedFileError
from wiremill.volumes.store import Store

_MINISHARD_BITS = 8
_HEADER, _ROW = 16 << _MINISHARD_BITS, 24  # bytes: where the tables lie; and a key's row in one
_LARGEST = 1 << 36  # bytes; a header that states more is garbled

# In a file: where the bytes before a value start, where the value starts, and where it ends.
Place = tuple[int, int, int]


def sharding(shards: int) -> dict[str, Any]:
    """An info file's entry `sharding` for so many `shards`, a power of two."""
    return {
        "@type": "neuroglancer_uint64_sharded_v1",
        "hash": "murmurhash3_x86_128",
        "preshift_bits": 0,
        "minishard_bits": _MINISHARD_BITS,
        "shard_bits": shards.bit_length() - 1,
        "minishard_index_encoding": "raw",
        "data_encoding": "raw",
    }


def count_shards(items: float, each: float) -> int:
    """The least power of two that leaves at most `each` items to a shard."""
    return 1 << (max(int(np.ceil(items / each)), 1) - 1).bit_length()


def shard_of(keys: np.ndarray, shards: int) -> np.ndarray:
    """The number of the shard, among `shards`, that holds each of the (n,) uint64 `keys`."""
    return (_murmur(keys) >> np.uint64(_MINISHARD_BITS) & np.uint64(shards - 1)).astype(np.int64)


def write_shard(
    store: Store,
    shard: int,
    shards: int,
    keys: np.ndarray,
    ends: np.ndarray,
    data: bytes,
    sizes: np.ndarray | None = None,
) -> None:
    """Store the values that lie in `data` one after another, each up to its place in `ends`.

    `keys` rise. With `sizes`, a value is only the last so many bytes before its end.
    """
    ends = ends.astype(np.uint64)
    sizes = np.diff(ends, prepend=np.uint64(0)) if sizes is None else sizes.astype(np.uint64)
    minishards = (_murmur(keys) & np.uint64((1 << _MINISHARD_BITS) - 1)).astype(np.uint8)
    order = np.argsort(minishards, kind="stable")
    counts = np.bincount(minishards, minlength=1 << _MINISHARD_BITS)
    indices = []
    for members in np.split(order, counts.cumsum()[:-1]):
        steps = [np.diff(column[members], prepend=np.uint64(0)) for column in (keys, ends)]
        indices.append(np.stack([steps[0], steps[1] - sizes[members], sizes[members]]).tobytes())
    edges = len(data) + 24 * np.append(0, counts.cumsum())
    header = np.stack([edges[:-1], edges[1:]], 1).astype("<u8").tobytes()
    store.put(_name(shard, shards), b"".join([header, data, *indices]))


def read_shard(store: Store, shard: int, shards: int) -> dict[int, tuple[bytes, bytes]]:
    """Undo `write_shard`: for each key, the bytes that lie before its value, and the value."""
    file = store.require(_name(shard, shards))
    places = _places(store, shard, shards, lambda start, stop: file[start:stop])
    return {key: (file[a:b], file[b:c]) for key, (a, b, c) in places.items()}


def read_places(store: Store, shard: int, shards: int) -> dict[int, Place]:
    """Where each key's value lies. Only the file's header and tables are read."""
    name = _name(shard, shards)

    def read(start: int, stop: int) -> bytes:
        try:
            return store.require(name, (start, stop))
        except OSError:  # a bucket refuses a span that starts beyond the file's end
            return store.require(name)[start:stop]

    return _places(store, shard, shards, read)


def read_value(store: Store, shard: int, shards: int, place: Place) -> tuple[bytes, bytes]:
    """The bytes that lie before the value at `place`, and the value."""
    start, middle, stop = place
    data = store.require(_name(shard, shards), (start, stop))
    return data[: middle - start], data[middle - start :]


def damaged_shard(store: Store, shard: int, shards: int, problem: str) -> DamagedFileError:
    return DamagedFileError((store / _name(shard, shards)).url, f"is damaged: {problem}")


def _places(
    store: Store, shard: int, shards: int, read: Callable[[int, int], bytes]
) -> dict[int, Place]:
    """Parse the tables of the file whose bytes `read` gives. They must be as `write_shard`'s."""

    def require(condition: object, problem: str = "its tables are garbled") -> None:
        if not condition:
            raise damaged_shard(store, shard, shards, problem)

    header = read(0, _HEADER)
    require(len(header) == _HEADER, "it is cut short")
    starts, stops = np.frombuffer(header, "<u8").reshape(-1, 2).T
    require((starts[1:] == stops[:-1]).all() and (starts <= stops).all() and stops[-1] < _LARGEST)
    require(not ((stops - starts) % _ROW).any())
    first, last = int(starts[0]), int(stops[-1])
    # With a byte on either side: the first keeps the request within a file that has no keys.
    tables = read(_HEADER + first - 1, _HEADER + last + 1)[1:]
    require(len(tables) == last - first, "its length is not what it says")

    counts = ((stops - starts) // _ROW).astype(int)
    rows = []
    for table in np.split(np.frombuffer(tables, "<u8"), 3 * counts.cumsum()[:-1]):
        steps, gaps, sizes = table.reshape(3, -1)
        rows.append(np.column_stack([steps.cumsum(), (gaps + sizes).cumsum(), sizes]))
    keys = (joined := np.vstack(rows))[:, 0]
    homes = np.repeat(np.arange(len(counts)), counts) + shard * len(counts)
    require((_murmur(keys) % np.uint64(shards * len(counts)) == homes).all())

    places, start = {}, 0
    for key, end, size in sorted(joined.tolist()):
        require(start <= end - size and key not in places)
        places[key], start = (_HEADER + start, _HEADER + end - size, _HEADER + end), end
    require(start == first)
    return places


def _name(shard: int, shards: int) -> str:
    digits = -(-(shards.bit_length() - 1) // 4)
    return f"{shard:0{digits}x}.shard"


def _murmur(keys: np.ndarray) -> np.ndarray:
    """The low half of MurmurHash3_x86_128 of each key's eight bytes, with seed 0."""

    def rotated(words: np.ndarray, bits: int) -> np.ndarray:
        return words << bits | words >> 32 - bits

    def mixed(words: np.ndarray) -> np.ndarray:
        words = (words ^ words >> 16) * 0x85EBCA6B
        words = (words ^ words >> 13) * 0xC2B2AE35
        return words ^ words >> 16

    low, high = np.ascontiguousarray(keys, "<u8").view("<u4").reshape(-1, 2).T
    a = rotated(low * 0x239B961B, 15) * 0xAB0E9789 ^ 8
    b = rotated(high * 0xAB0E9789, 16) * 0x38B34AE5 ^ 8
    a = a + b + 16
    a, b, c = mixed(a), mixed(a + b), mixed(a + 8)
    a = a + b + 2 * c
    return np.asarray((a + b).astype(np.uint64) << 32 | a)
