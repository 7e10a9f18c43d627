"""What edits need to know from voxels. Arrays are (z, y, x), and voxels are rows of z, y, x."""

import numpy as np
from scipy import sparse

from wiremill.segmentation.weights import ONE
from wiremill.volumes.box import Resolution
from wiremill.volumes.rows import Rows, concatenate, take

_MEMBRANE, _STEEPNESS = 300, 4  # the nm that an affinity of 0 adds; how fast that falls off


def faces(first: np.ndarray, second: np.ndarray) -> Rows:
    """Where a voxel `a` of the mask `first` touches a voxel `b` of the mask `second`.

    Both are flat indices. `edge` is the flat index of their affinity in a (3, z, y, x) array.
    """
    parts, strides = [], (1, first.shape[2], first.shape[1] * first.shape[2])
    for channel, stride in enumerate(strides):
        after, before = (
            tuple(part if axis == 2 - channel else slice(None) for axis in range(3))
            for part in (slice(1, None), slice(None, -1))
        )
        for forward, (here, there) in enumerate(((first, second), (second, first))):
            meeting = np.zeros(first.shape, bool)
            meeting[after] = here[after] & there[before]
            later = np.flatnonzero(meeting)
            a, b = (later - stride, later) if forward else (later, later - stride)
            parts.append({"a": a, "b": b, "edge": channel * first.size + later})
    return concatenate(parts)


def nearer_to_second(
    mask: np.ndarray, weights: np.ndarray, seeds: list[np.ndarray], resolution: Resolution
) -> np.ndarray:
    """The mask of the voxels of `mask` that are nearer to `seeds[1]` than to `seeds[0]`.

    Distances are along paths within the object, on which a low affinity among the (3, z, y, x)
    `weights` counts as a detour. A seeded watershed would often leave a seed with a few voxels.
    """
    voxels, edges = np.flatnonzero(mask), faces(mask, mask)
    edges = take(edges, edges["a"] < edges["b"])
    a, b = (np.searchsorted(voxels, edges[end]) for end in "ab")
    marked = [np.ravel_multi_index(tuple(points.T), mask.shape) for points in seeds]
    first, second = (np.searchsorted(voxels, numbers) for numbers in marked)
    lengths = np.array(resolution[::-1])[edges["edge"] // mask.size]
    detours = _MEMBRANE * (1 - weights.ravel()[edges["edge"]] / ONE) ** _STEEPNESS
    steps = sparse.csr_array((lengths + detours, (a, b)), (len(voxels),) * 2)
    *_, nearest = sparse.csgraph.dijkstra(
        steps, False, np.union1d(first, second), return_predecessors=True, min_only=True
    )
    side = np.zeros(mask.shape, bool)
    side.ravel()[voxels] = np.isin(nearest, second)
    return side
