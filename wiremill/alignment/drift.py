"""Suppression of drift along a series of sections.

Neurites run at a slant, and matching neighbours takes that for misalignment, so small errors add
up. But what a section truly needs is independent of its neighbours' needs. So the part of the
corrections that changes smoothly along the series, and no faster than a slant can, is drift.
"""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu

from wiremill.volumes.box import Resolution

_SLANT = 0.12  # how far a region's tissue typically moves, for each unit of depth
_PERSISTENCE = 30  # sections over which a slant keeps its direction
_LONG = 65  # sections over which the stage's own place is taken as level
_WANDER_WEIGHT = 16  # a stage that wanders has the data count for this much less
_OUTLIER = 3  # deviations from the drift at which a section has half its say
_ROUNDS = 3  # of weighing the sections anew
_MAD_TO_DEVIATION = 1.48  # for normally distributed values


def slant(resolution: Resolution) -> float:
    """How far tissue typically moves from one section to the next, in pixels."""
    return _SLANT * resolution[0] / resolution[2]


def drift(corrections: np.ndarray, weights: np.ndarray, slope: float) -> np.ndarray:
    """The drift within (section, ...) `corrections`, of that shape and in pixels as they are.

    It is a robust smoothing spline along the series, and is not from the papers. `weights` are
    (section,), and one of 0 has no say. `slope` is the `slant`, in pixels a section.
    """
    count, series = len(corrections), corrections.reshape(len(corrections), -1)
    known = series[weights > weights.max() / 2]
    if len(known) < 3:
        mean = np.average(series, 0, weights + 1e-9)
        return np.broadcast_to(mean.reshape(corrections.shape[1:]), corrections.shape)
    scatter = _deviation(np.diff(known, axis=0)) / np.sqrt(2)
    level = np.median(known, 0) if count < _LONG else ndimage.median_filter(known, (_LONG, 1))
    # Corrections that wander farther than any slant explains are the stage's, and must stay.
    wander = _deviation(known - level) ** 2 - scatter**2 - (slope * min(count, _LONG)) ** 2 / 3
    variance = scatter**2 + _WANDER_WEIGHT * max(wander, 0) + 1e-4

    # The prior: slopes are of the size of a slant, and change over `_PERSISTENCE` sections.
    slopes = sparse.eye_array(count - 1, count, k=1) - sparse.eye_array(count - 1, count)
    bends = slopes.tocsr()[1:] - slopes.tocsr()[:-1]
    costs = np.full(count - 1, 0.5 / _PERSISTENCE)
    costs[[0, -1]] += 0.5
    prior = (slopes.T * costs) @ slopes + _PERSISTENCE / 2 * (bends.T @ bends)
    smooth = np.broadcast_to(np.median(known, 0), series.shape)
    usual_miss = _OUTLIER**2 * variance + 4 * slope**2 * count
    for _ in range(_ROUNDS):
        misses = np.square(series - smooth).mean(1) / usual_miss
        trust = weights / (1 + misses**2) + 1e-9
        system = sparse.diags_array(trust) + prior * (variance / slope**2)
        smooth = splu(system.tocsc()).solve(trust[:, None] * series)
    return np.asarray(smooth.reshape(corrections.shape))


def _deviation(values: np.ndarray) -> float:
    return _MAD_TO_DEVIATION * float(np.median(np.abs(values)))
