"""A binary heap of contacts: first the highest mean, compared exactly, then the lowest number.

After those that are above the threshold come those that have a vote, the highest first.
"""

import numpy as np

from wiremill.segmentation.jit import kernel

_COUNTS = [(name, "u8") for name in ("sum", "count", "number", "vote")]  # as in `region_graph`
CONTACT = np.dtype([("a", "u4"), ("b", "u4"), *_COUNTS, ("mean", "f8")])
_BY_VOTE = -1.0  # in place of a mean
_ROUNDING = 1e-6  # far above the error of a float64 mean of weights up to 2**24


@kernel
def compare_fractions(top: int, bottom: int, other_top: int, other_bottom: int) -> int:
    """The sign of `top / bottom - other_top / other_bottom`, by Euclid, which cannot overflow."""
    while True:
        whole, other_whole = top // bottom, other_top // other_bottom
        if whole != other_whole:
            return 1 if whole > other_whole else -1
        rest, other_rest = top % bottom, other_top % other_bottom
        if not rest or not other_rest:
            return int(rest > 0) - int(other_rest > 0)
        top, bottom, other_top, other_bottom = other_bottom, other_rest, bottom, rest


@kernel
def _better(contacts: np.ndarray, i: int, j: int) -> bool:
    one, other = contacts[i], contacts[j]
    if abs(one.mean - other.mean) > _ROUNDING:
        return bool(one.mean > other.mean)
    if one.mean == _BY_VOTE:
        return bool(one.vote > other.vote)
    sign = compare_fractions(one.sum, one.count, other.sum, other.count)
    return bool(sign > 0 or (sign == 0 and one.number < other.number))


@kernel
def offer(heap: np.ndarray, length: int, contacts: np.ndarray, new: int, threshold: int) -> int:
    """Add contact `new` if its mean is above `threshold` or it has a vote; return the length."""
    contact = contacts[new]
    above = contact.sum > np.uint64(threshold) * contact.count
    if not above and not contact.vote:
        return length
    contact.mean = contact.sum / contact.count if above else _BY_VOTE
    at = length
    while at and _better(contacts, new, heap[(at - 1) // 2]):
        heap[at] = heap[(at - 1) // 2]
        at = (at - 1) // 2
    heap[at] = new
    return length + 1


@kernel
def pop(heap: np.ndarray, length: int, contacts: np.ndarray) -> int:
    """Remove the best contact from a heap that has `length` left afterwards, and return it."""
    best, last, at = heap[0], heap[length], 0
    while 2 * at + 1 < length:
        child = 2 * at + 1
        if child + 1 < length and _better(contacts, heap[child + 1], heap[child]):
            child += 1
        if not _better(contacts, heap[child], last):
            break
        heap[at], at = heap[child], child
    heap[at] = last
    return int(best)
