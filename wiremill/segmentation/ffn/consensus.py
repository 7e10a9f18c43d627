"""Oversegmentation consensus (Januszewski et al. 2018), and what makes supervoxels of it.

Labels and the mask `barred` are (z, y, x), and label 0 is background.
"""

from collections.abc import Sequence

import cc3d
import numpy as np
from scipy import ndimage

from wiremill.volumes.rows import Rows, fold, take

_MEMBRANE = 4  # pixels that a segment may grow into the background
_LEAST_GAP = 20  # voxels


def consensus(segmentations: Sequence[np.ndarray], least: int) -> np.ndarray:
    """Connected voxels share a label only if they do in every input.

    Pieces of under `least` voxels are dropped.
    """
    labels = segmentations[0].astype(np.uint64)
    for other in segmentations[1:]:
        pairs = labels * (np.uint64(other.max()) + np.uint64(1)) + other.astype(np.uint64)
        labels = cc3d.connected_components(pairs, connectivity=6).astype(np.uint64)
    pieces = cc3d.connected_components(labels, connectivity=6, out_dtype=np.uint32)
    return pieces * (np.bincount(pieces.ravel()) >= least)[pieces]


def grown(labels: np.ndarray, barred: np.ndarray, pixels: int = _MEMBRANE) -> np.ndarray:
    """`labels` grown by `pixels` in each section, over the membranes that the net leaves out."""
    result = np.zeros_like(labels)
    for section, given in zip(result, labels, strict=True):
        if given.any():
            distance, nearest = ndimage.distance_transform_edt(given == 0, None, True, True)
            section[:] = given[tuple(nearest)] * (distance <= pixels)
    return result * ~barred


def completed(labels: np.ndarray, barred: np.ndarray) -> np.ndarray:
    """`labels` with a new one for each gap wider than a membrane: most are thin neurites."""
    labels = grown(labels, barred, _MEMBRANE // 2)
    gaps = consensus([(labels == 0) & ~barred], _LEAST_GAP)
    return grown(np.where(gaps, gaps + labels.max(), labels), barred)


def same_objects(mine: np.ndarray, theirs: np.ndarray) -> Rows:
    """The labels `a` and `b` of two views of the same voxels that agree on more than half."""
    both = (mine != 0) & (theirs != 0)
    rows = {"a": mine[both], "b": theirs[both], "shared": np.ones(both.sum(), np.int64)}
    rows = fold(rows, ("a", "b"), {"shared": np.add})
    sizes = [np.bincount(rows[end], rows["shared"])[rows[end]] for end in "ab"]
    return take(rows, 2 * rows["shared"] > np.maximum(*sizes))
