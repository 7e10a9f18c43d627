"""From the connected pieces of the class nucleus to one point for each soma.

Two points in one cell force a split, while a lacking one only fails to forbid a merge. So pieces
that may be one nucleus get one point, and what may be two nuclei is marked but never cut.
"""

import math

import numpy as np

from wiremill.volumes.box import Resolution
from wiremill.volumes.rows import components

_SAMPLES = 32**3  # the voxels of a nucleus that are enough to show its shape
_MOST_SAMPLED = 96**3  # the voxels of its box, which a thin shape hardly fills
_DEEP = 0.9  # the share of the greatest depth at which a point may lie
# The depth at the centroid over the greatest: 1 in an ellipsoid, and 0.75 in half a ball.
_WAIST = 0.6
# Centroids' distance over the sum of radii: at least 1 for two balls, and 0.5 for one's halves.
_CROWDED = 0.8
_BLUNT = 0.6  # an end's area over the widest section's, where a nucleus has been cut off
_GAP = 1500  # nm between the middles of the two sides of such a cut, at most


def inner_point(inside: np.ndarray, voxel: Resolution) -> tuple[np.ndarray, bool]:
    """A z, y, x index deep in the (z, y, x) mask `inside`, whose voxels are `voxel` nm.

    With it comes whether the shape has a waist or a bend at its middle, as two nuclei have that
    touch. Holes, such as a nucleolus that was missed, do not count as one.
    """
    from scipy import ndimage

    excess = max(np.count_nonzero(inside) / _SAMPLES, inside.size / _MOST_SAMPLED, 1)
    stride = round(math.cbrt(excess))
    first = np.remainder(np.unravel_index(inside.argmax(), inside.shape), stride)
    sample = np.pad(inside[tuple(slice(at, None, stride) for at in first)], 1)
    centroid = np.argwhere(sample).mean(0)
    depth = ndimage.distance_transform_edt(sample, voxel)
    deep = np.argwhere(depth >= _DEEP * depth.max())
    point = deep[np.square((deep - centroid) * voxel).sum(1).argmin()]
    depth = ndimage.distance_transform_edt(ndimage.binary_fill_holes(sample), voxel)
    waisted = depth[tuple(np.rint(centroid).astype(int))] < _WAIST * depth.max()
    return (point - 1) * stride + first, bool(waisted)


def ends_of(inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (2, 3) middles of a tight (z, y, x) mask's first and last section, and if each is blunt.

    Wherever missing sections cut a convex body, the smaller piece is widest near the cut.
    """
    areas = np.count_nonzero(inside, (1, 2))
    ends = np.flatnonzero(areas)[[0, -1]]
    middles = np.array([[z, *np.argwhere(inside[z]).mean(0)] for z in ends])
    near_ends = areas[ends[0] :][:2].max(), areas[: ends[1] + 1][-2:].max()
    return middles, np.array(near_ends) >= _BLUNT * areas.max()


def facing_pieces(ends: np.ndarray, blunt: np.ndarray) -> np.ndarray:
    """The (pair, 2) pieces that face each other across a cut, by their (n, 2, 3) `ends` in nm."""
    from scipy.spatial import KDTree

    tops, bottoms = KDTree(ends[:, 0]), KDTree(ends[:, 1])
    near = bottoms.sparse_distance_matrix(tops, _GAP, output_type="ndarray")
    above, below = near["i"], near["j"]
    apart = ends[above, 1, 0] < ends[below, 0, 0]
    return np.column_stack([above, below])[apart & (blunt[above, 1] | blunt[below, 0])]


def largest_of_nucleus(
    centroids: np.ndarray, volumes: np.ndarray, most: float, facing: np.ndarray
) -> np.ndarray:
    """For each piece, the index of the largest piece that is taken for the same nucleus.

    Pieces are one if they are a pair of `facing`, or if balls of their `volumes` in nm³ about their
    (n, 3) `centroids` in nm would overlap deeply. A piece over `most` nm³ counts as that large.
    """
    from scipy.spatial import KDTree

    if not len(volumes):
        return np.zeros(0, int)
    reach = _CROWDED * np.cbrt(np.minimum(volumes, most) * 3 / (4 * np.pi))
    a, b = KDTree(centroids).query_pairs(2 * reach.max(), output_type="ndarray").T
    near = np.linalg.norm(centroids[a] - centroids[b], axis=1) < reach[a] + reach[b]
    groups = components(len(volumes), *np.hstack([[a[near], b[near]], facing.T]))
    order = np.argsort(-volumes, kind="stable")
    return order[np.unique(groups[order], return_index=True)[1]][groups]
