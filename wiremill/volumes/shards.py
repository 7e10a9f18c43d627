"""Neuroglancer's sharded files, which hold many small values by uint64 key.

A task writes one whole file, from arrays. The libraries that write them go key by key, which for
millions of synapses takes longer than finding them.
"""

from typing import Any

import numpy as np

from wiremill.errors import DamagedFileError
from wiremill.volumes.store import Store

_MINISHARD_BITS = 8


def sharding(shards: int) -> dict[str, Any]:
    """The layout, as an info file states it. `shards` is a power of two."""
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
    file, count = store.require(name := _name(shard, shards)), 1 << _MINISHARD_BITS
    data, places = file[16 * count :], []
    if len(file) < 16 * count or int.from_bytes(file[16 * count - 8 :][:8], "little") != len(data):
        raise DamagedFileError((store / name).url, "is damaged: its length is not what it says")
    for start, stop in np.frombuffer(file, "<u8", 2 * count).reshape(-1, 2).tolist():
        steps, gaps, sizes = np.frombuffer(data[start:stop], "<u8").reshape(3, -1)
        places += np.column_stack([steps.cumsum(), (gaps + sizes).cumsum(), sizes]).tolist()
    values, start = {}, 0
    for key, end, size in sorted(places):
        values[key], start = (data[start : end - size], data[end - size : end]), end
    return values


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
