"""Affinities as exact integers.

A weight is `floor(affinity * 2**24)`. Kernels work on levels, which order as weights do: uint8
affinities are their own levels, and float32 ones become uint32 weights.
"""

import numpy as np

from wiremill.errors import WiremillError

ONE = 1 << 24
LINK = np.uint32(2 * ONE)  # above any weight: an edge that belongs to a basin
BYTE_WEIGHTS = (np.arange(256, dtype=np.float32) / np.float32(255) * ONE).astype(np.uint32)


def weight(affinity: float) -> int:
    return int(np.float32(affinity) * np.float32(ONE))


def to_levels(affinities: np.ndarray, *, overwrite: bool = False) -> np.ndarray:
    """The levels of `affinities`. With `overwrite`, contiguous float32 ones change in place."""
    if affinities.dtype == np.uint8:
        return np.ascontiguousarray(affinities)
    low, high = affinities.min(initial=0), affinities.max(initial=0)
    if np.isnan(high):
        raise WiremillError("the affinities hold NaN")
    if low < 0 or high > 1:
        raise WiremillError(f"affinities must lie between 0 and 1, but reach {low:g} to {high:g}")
    in_place = overwrite and affinities.flags.c_contiguous
    levels = affinities.view(np.uint32) if in_place else np.empty(affinities.shape, np.uint32)
    for plane in np.ndindex(affinities.shape[:-2]):
        levels[plane] = affinities[plane] * np.float32(ONE)
    return levels


def to_weights(levels: np.ndarray) -> np.ndarray:
    return BYTE_WEIGHTS[levels] if levels.dtype == np.uint8 else levels


def highest_level(limit: int, dtype: np.dtype) -> int:
    """The highest level whose weight is at most `limit`, which must not be negative."""
    return int(np.searchsorted(BYTE_WEIGHTS, limit, "right")) - 1 if dtype == np.uint8 else limit
