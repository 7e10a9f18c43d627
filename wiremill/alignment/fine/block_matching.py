"""Block matching between a section and those before it, after Shapson-Coe et al. 2021.

Images are detail, as `correlation.band_pass` gives it, with 0 where there is no tissue.
"""

import itertools
from collections.abc import Sequence

import cv2
import numpy as np
from scipy.spatial import KDTree

from wiremill.alignment.correlation import subpixel_peak
from wiremill.alignment.fine.vector_voting import vote
from wiremill.volumes.rows import Rows, take

BLOCK, STRIDE = 32, 16  # pixels
_PEAK_RATIO = 1.2  # the best match over the best one elsewhere
_SHARPNESS = 1.15  # the best match over those a few pixels from it, which are as good on a ridge
_NEAR = 3  # pixels from a peak, within which a rival is the peak itself
_NEIGHBOURS = 2.3 * STRIDE  # reaches the twenty nearest blocks
_STRETCH = 0.1  # by which shifts may differ further, for each pixel between two matches
_AGREEING = 2.0  # pixels between a match and its neighbours'
_SIGNAL = 5.0  # correlation times the root of a block's area


def match_blocks(
    source: np.ndarray, tissue: np.ndarray, targets: Sequence[np.ndarray], reach: int
) -> Rows:
    """The `point` of each block that has a match, its `shift` by the targets' vote, and a `weight`.

    `source`, its mask `tissue` and each target are (y, x). Points and shifts are x, y in pixels,
    and shifts are under `reach`. A block uses only the tissue on its centre's side of a defect.
    """
    padded, found = [np.pad(target, reach) for target in targets], []
    starts = (range(0, max(side - STRIDE, 1), STRIDE) for side in source.shape)
    for y, x in itertools.product(*starts):
        piece = _largest_piece(tissue[y : y + BLOCK, x : x + BLOCK])
        if (area := np.count_nonzero(piece)) < BLOCK**2 / 4:
            continue
        block = source[y : y + BLOCK, x : x + BLOCK] * piece
        around = np.s_[y : y + len(block) + 2 * reach, x : x + block.shape[1] + 2 * reach]
        peaks = (_peak(block, target[around], _SIGNAL / np.sqrt(area)) for target in padded)
        if votes := [peak for peak in peaks if peak]:
            moments = cv2.moments(piece.view(np.uint8))
            middle = x + moments["m10"] / area, y + moments["m01"] / area
            found.append((*middle, *vote(np.array(votes)), area / BLOCK**2))
    table = np.array(found).reshape(-1, 6)
    return {"point": table[:, :2], "shift": table[:, 2:4] - reach, "weight": table[:, 4:].prod(1)}


def consistent(matches: Rows) -> Rows:
    """The matches that two or more neighbours bear out. Beside a tear, a median filter fails."""
    points, shifts = matches["point"], matches["shift"]
    pairs = KDTree(points).query_pairs(_NEIGHBOURS, output_type="ndarray")
    gaps = np.linalg.norm(np.subtract(*shifts[pairs.T]), axis=1)
    apart = np.linalg.norm(np.subtract(*points[pairs.T]), axis=1)
    alike = pairs[gaps < _AGREEING + _STRETCH * apart]
    support = np.bincount(alike.ravel(), minlength=len(points))
    around = np.bincount(pairs.ravel(), minlength=len(points))
    return take(matches, support >= np.maximum(around / 4, 2))


def _largest_piece(tissue: np.ndarray) -> np.ndarray:
    if tissue.all() or not tissue.any():
        return np.ascontiguousarray(tissue)
    pieces = cv2.connectedComponents(tissue.astype(np.uint8), connectivity=4)[1]
    return np.asarray(pieces == np.bincount(pieces[tissue]).argmax())


def _peak(block: np.ndarray, around: np.ndarray, least: float) -> tuple[float, float, float] | None:
    """The x, y in `around` at which `block` fits best, and its score; None unless it is clear."""
    scores = cv2.matchTemplate(around, block, cv2.TM_CCORR) / (np.vdot(block, block) + 1e-6)
    _, best, _, (x, y) = cv2.minMaxLoc(scores)
    if best < least or not (place := subpixel_peak(scores, x, y)):
        return None
    for radius, ratio in ((_NEAR - 1, _SHARPNESS), (2 * _NEAR, _PEAK_RATIO)):
        cv2.circle(scores, (x, y), radius, (0,), cv2.FILLED)
        if best < ratio * scores.max():
            return None
    return *place, min(best, 1)
