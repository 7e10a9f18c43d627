"""The room that each soma has, whatever the outline of the sample."""

import math

import numpy as np
from scipy.spatial import Delaunay, KDTree

_HULL = 4.0  # times the median: a simplex with a longer edge spans a bay or a hole, and no tissue
_SLAB = 5.0  # spacings between somata; a thinner sample is taken as flat
_COMPANY, _STRAY = 20, 10.0  # so many neighbours lie within so many times their usual distance


def strays(points: np.ndarray) -> np.ndarray:
    """The mask of the (n, 3) `points` that are far from the tissue, as placeholders and typos are.

    A single one would stretch an outer band, and so could turn the layers over.
    """
    distinct, rows = np.unique(points, axis=0, return_inverse=True)
    if len(distinct) <= _COMPANY:
        return np.zeros(len(points), bool)
    reach = KDTree(distinct).query(distinct, [_COMPANY + 1])[0][:, 0]
    return np.asarray(reach[rows.ravel()] > _STRAY * np.median(reach))


def principal_axes(points: np.ndarray) -> np.ndarray:
    """The (3, 3) directions in which the (n, 3) `points` spread, as rows, the widest first."""
    return np.linalg.eigh(np.cov(points.T))[1].T[::-1]


def dimensions(points: np.ndarray) -> int:
    """2 if the (n, 3) `points` lie in a slab so thin that most are at its faces, else 3."""
    thickness = math.sqrt(12) * (points @ principal_axes(points)[2]).std()
    spacing = np.median(KDTree(points).query(points, [5])[0])  # about the side of a soma's cube
    return 2 if thickness < _SLAB * spacing else 3


def soma_volumes(points: np.ndarray) -> np.ndarray:
    """The (n,) share of the tissue that goes with each of the (n, 2 or 3) `points`.

    Each Delaunay simplex is shared out among its corners, so a density is a count of somata over
    the sum of their volumes. The tissue is the concave hull that is left without the long
    simplices, as in Shapson-Coe et al. 2021. A soma on that hull has no known volume, and gets 0.
    """
    count, rank = points.shape
    mesh = Delaunay(points - points.mean(0))
    corners = mesh.points[mesh.simplices]
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / math.factorial(rank + 1)
    edges = zip(*np.triu_indices(rank + 1, 1), strict=True)
    longest = np.max([np.linalg.norm(corners[:, a] - corners[:, b], axis=1) for a, b in edges], 0)
    shares = np.bincount(mesh.simplices.ravel(), np.repeat(volumes, rank + 1), count)
    shares[mesh.simplices[longest > _HULL * np.median(longest)]] = 0
    shares[mesh.convex_hull] = 0
    return shares
