"""What each net should answer, and how much each voxel counts. Arrays are (channel, z, y, x)."""

import numpy as np

Lesson = tuple[np.ndarray, np.ndarray]  # targets and weights


def affinities(labels: np.ndarray, known: np.ndarray) -> Lesson:
    """Channels x, y, z: 1 where a voxel and the one before it are the same cell. 0 is no cell."""
    target, weight = np.zeros((2, 3, *labels.shape), np.float32)
    for channel in range(3):
        before = (slice(None),) * (2 - channel)
        here, there = (*before, slice(1, None)), (*before, slice(None, -1))
        target[channel][here] = (labels[here] == labels[there]) & (labels[here] != 0)
        weight[channel][here] = known[here] & known[there]
    return target, rebalance(target, weight, limit=5)


def clefts(labels: np.ndarray, known: np.ndarray) -> Lesson:
    target = (labels != 0).astype(np.float32)[None]
    return target, known * (1 + 2 * target)


def partners(labels: np.ndarray, known: np.ndarray, pre: int, post: int) -> Lesson:
    """The presynaptic cell, then the postsynaptic one."""
    target = np.stack([labels == pre, labels == post]).astype(np.float32)
    return target, np.stack([known, known]).astype(np.float32)


def rebalance(target: np.ndarray, weight: np.ndarray, limit: float) -> np.ndarray:
    """Make both classes of each channel weigh the same, with no voxel above `limit` times."""
    axes = (1, 2, 3)
    share = (target * weight).sum(axes, keepdims=True) / (weight.sum(axes, keepdims=True) + 1e-6)
    share = np.clip(share, 0.5 / limit, 1 - 0.5 / limit)
    return np.asarray(weight * np.where(target > 0, 0.5 / share, 0.5 / (1 - share)), np.float32)
