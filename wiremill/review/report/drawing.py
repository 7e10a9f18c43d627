"""Pictures of labels: over a section, and in three dimensions. Colours are RGB from 0 to 1."""

import itertools

import numpy as np
from matplotlib.colors import hsv_to_rgb
from scipy import ndimage

from wiremill.volumes.box import Resolution
from wiremill.volumes.id_shards import shard_of

_TURN, _TILT = np.radians([25, 20])


def colours(ids: np.ndarray) -> np.ndarray:
    """A colour for each id, the same in every picture."""
    distinct, members = np.unique(ids, return_inverse=True)
    lots = shard_of(distinct.astype(np.uint64), 1 << 16)
    hsv = np.stack([lots % 256 / 256, 0.55 + lots // 256 / 640, np.full(len(lots), 0.95)], 1)
    return np.asarray(hsv_to_rgb(hsv)[members].reshape(*ids.shape, 3))


def grey(section: np.ndarray) -> np.ndarray:
    """A (y, x) image as (y, x, 3), with its contrast stretched."""
    dark, bright = np.nanpercentile(section, (0.5, 99.5))
    scaled = np.nan_to_num((section - dark) / max(bright - dark, 1e-12)).clip(0, 1)
    return np.stack([scaled] * 3, -1)


def tinted(picture: np.ndarray, labels: np.ndarray, strength: float) -> np.ndarray:
    """A (y, x, 3) picture with the colours of its (y, x) `labels` mixed in, by `strength`."""
    share = strength * (labels != 0)[..., None]
    return np.asarray(picture * (1 - share) + colours(labels) * share)


def solid(labels: np.ndarray, ids: np.ndarray, resolution: Resolution, width: int) -> np.ndarray:
    """A shaded view of the objects `ids[labels]` on white, about `width` pixels across.

    `labels` is (z, y, x), and 0 is empty. The result is (row, column, 3).
    """
    exposed, padded, inner = np.zeros(labels.shape, bool), np.pad(labels, 1), [np.s_[1:-1]] * 3
    for axis, beside in itertools.product(range(3), (np.s_[:-2], np.s_[2:])):
        exposed |= padded[*inner[:axis], beside, *inner[axis + 1 :]] != labels
    voxels = np.transpose(np.unravel_index(np.flatnonzero(exposed & (labels != 0)), labels.shape))
    corners = np.indices((2, 2, 2)).reshape(3, -1).T * labels.shape
    frame = _seen(corners * resolution)
    pixel = np.ptp(frame[:, 1:], axis=0).max() / width
    far, row, column = ((_seen((voxels + 0.5) * resolution) - frame.min(0)) / pixel).T
    shape = tuple(np.ceil(np.ptp(frame[:, 1:], axis=0) / pixel).astype(int) + 1)

    # The nearest voxel wins a pixel; its label rides in the low bits of its depth.
    nearest, empty = np.full(shape, 1 << 62), 1 << 62
    packed = (far * 16).astype(np.int64) << 32 | labels[tuple(voxels.T)]
    np.minimum.at(nearest, (row.astype(int), column.astype(int)), packed)
    side = int(np.ceil(1.3 * max(resolution[0] * np.sin(_TURN), *resolution[1:]) / pixel)) + 1
    nearest = ndimage.minimum_filter(nearest.astype(float), side).astype(np.int64)
    covered, depth = nearest < empty, (nearest >> 32) / 16
    depth = np.where(covered, depth, far.max(initial=1))

    down, right = (slope.clip(-3, 3) for slope in np.gradient(depth))
    down, right = (ndimage.gaussian_filter(slope, side / 1.5) for slope in (down, right))
    light = ((0.8 - 0.45 * down - 0.35 * right) / np.sqrt(1 + down**2 + right**2)).clip(0, 1)
    buried = ((depth - ndimage.gaussian_filter(depth, width / 60)) / (width / 8)).clip(0, 0.45)
    shaded = colours(ids)[nearest & 0xFFFFFFFF] * ((0.42 + 0.7 * light) * (1 - buried))[..., None]
    return np.where(covered[..., None], shaded, 1)


def _seen(places: np.ndarray) -> np.ndarray:
    """Turn (place, 3) rows of z, y, x into the camera's depth, row and column."""
    z, y, x = places.T
    x, z = x * np.cos(_TURN) + z * np.sin(_TURN), z * np.cos(_TURN) - x * np.sin(_TURN)
    y, z = y * np.cos(_TILT) - z * np.sin(_TILT), z * np.cos(_TILT) + y * np.sin(_TILT)
    return np.stack([z, y, x], 1)
