"""How kernels are compiled, and the small ones that all share, such as union-find.

Kernels cast indices to unsigned types where it counts: numba then skips its test for negatives.
"""

from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import numba
import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

P = ParamSpec("P")
R = TypeVar("R")
_GATHER_BITS = np.uint64(0x0102040810204080)  # moves the low bit of each byte into the top byte


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile on first use, and keep the machine code on disk."""
    return cast(Callable[P, R], numba.njit(cache=True, nogil=True, error_model="numpy")(function))


@kernel
def find(parent: np.ndarray, item: int) -> int:
    """The root of `item` in the uint32 union-find forest `parent`, halving the path to it."""
    at = np.uint32(item)
    while parent[at] != at:
        parent[at] = parent[parent[at]]
        at = parent[at]
    return at  # type: ignore[return-value]


@kernel
def unite(parent: np.ndarray, a: int, b: int) -> int:
    """Join two sets under the lower root, so that a parent never comes after its child."""
    a, b = find(parent, a), find(parent, b)
    parent[max(a, b)] = min(a, b)
    return min(a, b)


@kernel
def unite_all(parent: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    for pair in range(len(a)):
        unite(parent, a[pair], b[pair])


@kernel
def number_sets(parent: np.ndarray) -> np.ndarray:
    """Replace each parent by the number of its set, counted in order. Returns each set's root."""
    roots = np.empty(len(parent), np.uint32)
    count = 0
    for item in range(len(parent)):
        above = parent[item]
        roots[count] = item
        parent[item] = count
        parent[item] = parent[above]
        count += above == item
    return roots[:count].copy()


@kernel
def pair_key(a: int, b: int) -> int:
    """One number for two indices in either order: the lower in the high 32 bits."""
    return np.int64(min(a, b)) << 32 | np.int64(max(a, b))  # type: ignore[return-value]


@kernel
def relabel(labels: np.ndarray, table: np.ndarray, out: np.ndarray) -> np.ndarray:
    """`table[labels]`, without numpy's 64-bit copy of the index. `out` may be `labels`."""
    source, target = labels.reshape(-1), out.reshape(-1)
    for voxel in range(len(source)):
        target[voxel] = table[source[voxel]]
    return out


@kernel
def new_row_mask(width: int) -> tuple[np.ndarray, np.ndarray]:
    """The `mask` and `places` that `set_places` takes, for rows of `width`."""
    return np.zeros(-(-width // 64) * 64, np.uint8), np.empty(width, np.uint32)


@kernel
def set_places(mask: np.ndarray, places: np.ndarray) -> int:
    """Put in `places` the index of each 1 in `mask`, 64 bytes at a time, and count them."""
    words, count = mask.view(np.uint64), np.uint64(0)
    for group in range(len(words) // 8):
        bits = np.uint64(0)
        for word in range(8):
            eight = words[np.uint64(8 * group + word)] * _GATHER_BITS >> np.uint64(56)
            bits |= eight << np.uint64(8 * word)
        while bits:
            places[count] = np.uint64(64 * group) + trailing_zeros(bits)  # type: ignore[call-arg]
            count += np.uint64(1)
            bits &= bits - np.uint64(1)
    return np.int64(count)  # type: ignore[return-value]
