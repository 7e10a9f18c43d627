"""Choose a cleft's two partners from the partner net's output, after Turner et al. 2020."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from wiremill.volumes.box import Resolution

_REACH = 40.0  # nm from the cleft within which a segment is a candidate
_DOUBT = 30  # voxels of zero vote added to each candidate, so that a sliver cannot win
_LEAST_SCORE = 0.1


class Partners(NamedTuple):
    pre_id: int
    post_id: int
    pre_score: float
    post_score: float


def choose_partners(
    cleft: np.ndarray, segments: np.ndarray, prediction: np.ndarray, resolution: Resolution
) -> Partners | None:
    """The two segments beside `cleft` that are most presynaptic and most postsynaptic on average.

    None if no two segments fit, as when both sides of the cleft are in one.
    """
    near = (ndimage.distance_transform_edt(~cleft, resolution) <= max(_REACH, *resolution)) & (
        segments != 0
    )
    ids, members, sizes = np.unique(segments[near], return_inverse=True, return_counts=True)
    if len(ids) < 2:
        return None
    pre, post = (np.bincount(members, side[near]) / (sizes + _DOUBT) for side in prediction)
    pairs = np.outer(pre, post)
    np.fill_diagonal(pairs, -1)
    a, b = np.unravel_index(pairs.argmax(), pairs.shape)
    if min(pre[a], post[b]) < _LEAST_SCORE:
        return None
    return Partners(int(ids[a]), int(ids[b]), float(pre[a]), float(post[b]))


def nearest_voxel(mask: np.ndarray, point: np.ndarray, resolution: Resolution) -> np.ndarray:
    voxels = np.argwhere(mask)
    return np.asarray(voxels[np.square((voxels - point) * resolution).sum(1).argmin()])
