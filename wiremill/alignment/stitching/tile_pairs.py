"""Which tiles are neighbours. `extents` are (tile, 2, 2), x, y in the section's frame."""

import numpy as np
from scipy.spatial import KDTree

_ALONGSIDE = 0.4  # the share of a side that two neighbours have in common


def overlaps(extents: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """The (pair, 2) width and height that each pair shares; below 0, the gap between them."""
    both = extents[pairs]
    return np.asarray(both[:, :, 1].min(1) - both[:, :, 0].max(1))


def neighbours(extents: np.ndarray, gap: float) -> np.ndarray:
    """The (pair, 2) tiles that lie side by side, at most `gap` apart. A corner is too little."""
    sides = np.ptp(extents, axis=1)
    centres = extents.mean(1) / (sides.max(0) + gap)
    near = KDTree(centres).query_pairs(1, np.inf, output_type="ndarray")
    near = near[np.lexsort(near.T[::-1])]
    shared = overlaps(extents, near)
    alongside = (shared / sides[near].min(1)).max(1, initial=0) >= _ALONGSIDE
    return np.asarray(near[alongside & (shared.min(1, initial=np.inf) > -gap)])


def in_blocks(extents: np.ndarray, count: int) -> list[np.ndarray]:
    """The tiles' numbers, in `count` compact groups."""
    x, y = np.rint((extents[:, 0] - extents[:, 0].min(0)) / np.ptp(extents, axis=1).max(0)).T
    return np.array_split(np.lexsort([y, x, y // 5]), count)
