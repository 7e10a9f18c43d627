"""Dense bands of somata, by density clustering in depth.

Somata come in the order of their depth, and `volumes` is the (soma,) room around each, in any unit.
An edge is an index in that order.
"""

from itertools import combinations, pairwise

import numpy as np

_CLUSTERED = 1000  # evenly spaced somata that stand for all
_NEIGHBOURS = 40  # of those: HDBSCAN's `min_samples`
_SMALLEST = 20  # of those: its `min_cluster_size`, and the least in a band or between two
_SPARSE = 0.5  # layer 1 and the white matter have under this share of the next band's density
_ROUNDS = 4


def density_clusters(volumes: np.ndarray) -> np.ndarray:
    """The index of the middle soma of each cluster that HDBSCAN finds, in order.

    Shapson-Coe et al. 2021 cluster the places in a slab of even thickness. Here a soma's place is
    the volume of tissue above it. Distances then reflect the density alone, and not the outline of
    the sample, and every cluster runs through its whole width.
    """
    from sklearn.cluster import HDBSCAN

    chosen = np.linspace(0, len(volumes) - 1, _CLUSTERED)
    places = np.interp(chosen, np.arange(len(volumes)), volumes.cumsum() / volumes.sum())
    method = HDBSCAN(_SMALLEST, _NEIGHBOURS, cluster_selection_method="leaf", copy=True)
    labels = method.fit_predict(places[:, None])
    return np.sort([np.median(chosen[labels == n]) for n in range(labels.max() + 1)]).astype(int)


def dense_bands(volumes: np.ndarray, clusters: np.ndarray, count: int) -> np.ndarray:
    """The (2 * count,) edges of so many bands, each denser than its sides; or none.

    Of the `clusters`, those are taken whose bands explain the density best.
    """
    above = np.append(0, volumes.cumsum())
    fits = (_edges(above, np.array(middles)) for middles in combinations(clusters, count))
    banded = [edges for edges in fits if _alternates(above, edges)]
    gains = [_likelihood(above, edges[:-1], edges[1:]).sum() for edges in banded]
    return banded[np.argmax(gains)][1:-1] if banded else np.zeros(0, int)


def step_within(volumes: np.ndarray, start: int, stop: int) -> int:
    """The likeliest step in density in the middle half of a band."""
    above, quarter = np.append(0, volumes.cumsum()), (stop - start) // 4
    places = np.arange(start + quarter, stop - quarter)
    gains = _likelihood(above, np.array(start), places) + _likelihood(above, places, np.array(stop))
    return int(places[gains.argmax()])


def steps(volumes: np.ndarray, edges: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """By how many standard errors the density rises at each of the `edges` but the outer two.

    `columns` numbers each soma's part of the sample, side by side. The error is Poisson's, or else
    that of the spread between columns, so that clumps do not pass for layers.
    """
    zones, found = [slice(*ends) for ends in pairwise(edges)], []
    for sides in pairwise(zones):
        counts, room = (
            np.array([np.bincount(columns[side], each[side], columns.max() + 1) for side in sides])
            for each in (np.ones(len(volumes)), volumes)
        )
        shared = counts.all(0)
        rises = np.diff(np.log(counts[:, shared] / room[:, shared]), axis=0)[0]
        found.append(_score(rises, 1 / (1 / counts[:, shared]).sum(0)))
    return np.array(found)


def _score(values: np.ndarray, precisions: np.ndarray) -> float:
    """The weighted mean of `values`, in standard errors."""
    if len(values) < 2:
        return 0.0
    mean = np.average(values, weights=precisions)
    dispersion = max(precisions @ (values - mean) ** 2 / (len(values) - 1), 1)
    return float(mean * np.sqrt(precisions.sum() / dispersion))


def _edges(above: np.ndarray, middles: np.ndarray) -> np.ndarray:
    """The likeliest steps in density around each of `middles`, between 0 and the last index.

    `above` is the volume before each index. Each step in turn moves to its best place.
    """
    count = len(above) - 1
    least = count * _SMALLEST // _CLUSTERED
    anchors = np.r_[0, middles, count]
    thirds = anchors[:-1, None] + np.diff(anchors)[:, None] * np.array([1, 2]) // 3
    edges = np.r_[0, 0, thirds[1:-1].ravel(), count, count]
    for n in list(range(1, len(edges) - 1)) * _ROUNDS:
        first = edges[n - 1] + least * (n > 1)
        last = edges[n + 1] - least * (n < len(edges) - 2)
        first, last = max(first, anchors[n // 2]), min(last, anchors[n // 2 + 1])
        places = np.linspace(first, last, _CLUSTERED).astype(int)
        before, after = (edges[n - 1], places), (places, edges[n + 1])
        inside, outside = (after, before) if n % 2 else (before, after)
        share = _SPARSE if n in (1, len(edges) - 2) else 1
        allowed = _density(above, *outside) < share * _density(above, *inside)
        if first <= last and allowed.any():
            gains = _likelihood(above, *before) + _likelihood(above, *after)
            edges[n] = places[allowed][gains[allowed].argmax()]
    return edges


def _alternates(above: np.ndarray, edges: np.ndarray) -> bool:
    steps = np.diff(_density(above, edges[:-1], edges[1:]))
    return bool((steps[::2] > 0).all() and (steps[1::2] < 0).all() and np.diff(edges[1:-1]).all())


def _density(above: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """The somata for each unit of volume from index `start` to `stop`; 0 where there is none."""
    return (stop - start) / np.where(stop > start, above[stop] - above[start], 1)


def _likelihood(above: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """The Poisson log likelihood of an even density from `start` to `stop`, less a constant."""
    return (stop - start) * np.log(np.where(stop > start, _density(above, start, stop), 1))
