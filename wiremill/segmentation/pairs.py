"""Find the edges of a chunk whose two voxels have different labels.

`labels` are (z, y, x) uint32, and the affinities' `levels` are (3, z, y, x), as in `weights`.
"""

import numpy as np

from wiremill.segmentation.jit import kernel, new_row_mask, set_places
from wiremill.segmentation.weights import BYTE_WEIGHTS

_BOND = np.dtype([("a", "u4"), ("b", "u4"), ("voxel", "u4"), ("grade", "u4")])
_PAIR = np.dtype(
    [("a", "u4"), ("b", "u4"), ("next", "u8"), ("sum", "u8"), ("count", "u8"), ("number", "u8")]
)
_CACHE_BITS = 15
_ROOM = 1 << 24  # for bonds at first; pages that none reaches cost nothing
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def strongest_first(
    labels: np.ndarray, levels: np.ndarray, small: np.ndarray, low: int
) -> np.ndarray:
    """The edges above the level `low` that have a side among the (label,) mask `small`.

    Each has its labels `a` and `b`, its `voxel`, and a `grade`: 4 * level + channel. Most edges
    that only repeat a pair more weakly are left out.
    """
    bonds = np.empty(min(labels.size, _ROOM) + 3 * labels.shape[2], _BOND)
    row, used = _scan_bonds(labels, levels, small, low, bonds, 0, 0)
    while row < labels.shape[0] * labels.shape[1]:
        bonds.resize(2 * len(bonds), refcheck=False)
        row, used = _scan_bonds(labels, levels, small, low, bonds, row, used)
    # The scan goes in order of edge number, so a stable sort by level settles every tie.
    bonds, spare = bonds[:used], np.empty(used, _BOND)
    for shift in (2,) if levels.dtype == np.uint8 else (2, 11, 20):
        _sort_by_digit(bonds, spare, shift)
        bonds, spare = spare, bonds
    return bonds


def total_edges(labels: np.ndarray, levels: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """For labels `a`, `b` that touch: their edges' `sum` of weights, `count` and lowest `number`.

    A pair is a record in a linked list that hangs from the label of the lesser `sizes` in voxels;
    record 0 ends a list. Lists stay short, and pairs that are met together lie together, which a
    hash table would undo.
    """
    heads, pairs = np.zeros(len(sizes), np.uint64), np.zeros(8 * len(sizes), _PAIR)
    row, used = 0, 1
    while row < labels.shape[0] * labels.shape[1]:
        pairs.resize(2 * len(pairs) + 3 * labels.shape[2], refcheck=False)
        row, used = _scan_totals(labels, levels, BYTE_WEIGHTS, sizes, heads, pairs, row, used)
    return pairs[1:used]


@kernel
def _borders(labels: np.ndarray, row: int, mask: np.ndarray, places: np.ndarray) -> int:
    """Put 4 * x + channel in `places` for each edge of a row that joins two labels; count them."""
    z, y = divmod(row, labels.shape[1])
    here, back_y, back_z = labels[z, y], labels[z, max(y - 1, 0)], labels[max(z - 1, 0), y]
    lanes = mask.view(np.uint32)
    for x in range(len(here)):
        lanes[x] = (here[x] != back_y[x]) << 8 | (here[x] != back_z[x]) << 16
    for x in range(len(here) - 1):
        lanes[x + 1] |= here[x + 1] != here[x]
    return set_places(mask, places)


@kernel
def _scan_bonds(
    labels: np.ndarray,
    levels: np.ndarray,
    small: np.ndarray,
    low: int,
    bonds: np.ndarray,
    start: int,
    used: int,
) -> tuple[int, int]:
    """Add to the `used` `bonds` from row `start`, while a row is sure to fit; return both anew.

    A small cache remembers the best level of recent pairs. A miss only lets a useless edge through.
    """
    depth, height, width = labels.shape
    flat, edges = labels.reshape(-1), levels.reshape(3, -1)
    steps, (mask, places) = np.array([1, width, height * width], np.uint32), new_row_mask(4 * width)
    recent, best = np.zeros(1 << _CACHE_BITS, np.uint64), np.zeros(1 << _CACHE_BITS, levels.dtype)
    for row in range(start, depth * height):
        if used + 3 * width > len(bonds):
            return row, used
        for place in places[: _borders(labels, row, mask, places)]:
            voxel, channel = np.uint32(row * width + (place >> 2)), np.uint32(place & 3)
            a, b, level = flat[voxel], flat[voxel - steps[channel]], edges[channel, voxel]
            pair = np.uint64(min(a, b)) << np.uint64(32) | np.uint64(max(a, b))
            slot = pair * _GOLDEN >> np.uint64(64 - _CACHE_BITS)
            to_beat = max(best[slot] * (recent[slot] == pair), low)
            recent[slot], best[slot] = pair, max(to_beat, level)
            bond = bonds[np.uint64(used)]  # always written, and kept by counting it: no branch
            bond.a, bond.b, bond.voxel, bond.grade = a, b, voxel, 4 * level + channel
            used += (level > to_beat) & (small[a] | small[b])
    return depth * height, used


@kernel
def _sort_by_digit(bonds: np.ndarray, out: np.ndarray, shift: int) -> None:
    """One stable pass of a radix sort, from high to low, on nine bits of the grade."""
    starts = np.zeros(513, np.uint64)
    for bond in bonds:
        starts[1 + (~bond.grade >> shift & 511)] += np.uint64(1)
    starts = np.cumsum(starts)
    for bond in bonds:
        digit = ~bond.grade >> shift & 511
        out[starts[digit]] = bond
        starts[digit] += np.uint64(1)


@kernel
def _scan_totals(
    labels: np.ndarray,
    levels: np.ndarray,
    byte_weights: np.ndarray,
    sizes: np.ndarray,
    heads: np.ndarray,
    pairs: np.ndarray,
    start: int,
    used: int,
) -> tuple[int, int]:
    """Add to the `used` `pairs` from row `start`, while a row is sure to fit; return both anew."""
    depth, height, width = labels.shape
    flat, edges = labels.reshape(-1), levels.reshape(3, -1)
    steps, (mask, places) = np.array([1, width, height * width], np.uint32), new_row_mask(4 * width)
    for row in range(start, depth * height):
        if used + 3 * width > len(pairs):
            return row, used
        for place in places[: _borders(labels, row, mask, places)]:
            voxel, channel = np.uint32(row * width + (place >> 2)), np.uint32(place & 3)
            p, q, level = flat[voxel], flat[voxel - steps[channel]], edges[channel, voxel]
            low, high = min(p, q), max(p, q)
            if not low:  # background
                continue
            a = low if sizes[low] <= sizes[high] else high
            b, at = low ^ high ^ a, heads[a]  # b is the other of the two
            while at and pairs[at].b != b:
                at = pairs[at].next
            if not at:
                at, used = np.uint64(used), used + 1
                pairs[at].a, pairs[at].b, pairs[at].number = a, b, 3 * voxel + channel
                pairs[at].next, heads[a] = heads[a], at
            pairs[at].sum += byte_weights[level] if levels.itemsize == 1 else level
            pairs[at].count += np.uint64(1)
    return depth * height, used
