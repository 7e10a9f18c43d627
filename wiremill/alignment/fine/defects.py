"""Masks of folds, cracks and resin, from the detector's probabilities. Arrays are (z, y, x)."""

import cv2
import numpy as np

from wiremill.alignment.fine.sound_tissue import without_sound_tissue

_SHORTEST_TEAR = 1500  # nm
_SLENDER = 7  # a tear's length over its mean width, at least
_NARROWEST_RESIN = 2000  # nm; a pale dendrite is narrower
_LIKELY, _SURE = 110, 200  # probabilities, of 255
_RIM = 3  # pixels beside missing data, whose edge looks like a crack


def torn_and_resin(
    probabilities: np.ndarray, pixel: float, pixels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (z, y, x) masks of tears and of resin, for pixels of `pixel` nm.

    `probabilities` are uint8 (3, z, y, x), of fold, crack and resin as in "Fold & crack detection"
    of Macrina et al.; or (z, y, x), if a user gave them. The image's `pixels` are NaN where there
    are no data. What shows in neighbouring sections too is left out, place by place. A tear is a
    pixel wider than what was found, as its edges mislead matching.
    """
    if probabilities.ndim == 3:
        return _widened(probabilities > 0, 1), np.zeros(probabilities.shape, bool)
    either = probabilities[:2].sum(0, np.float32)
    square = np.ones((max(round(_NARROWEST_RESIN / pixel / 2), 1),) * 2, np.uint8)
    resin = np.stack([cv2.morphologyEx(odds, cv2.MORPH_OPEN, square) for odds in probabilities[2]])
    inner = ~_widened(np.isnan(pixels), _RIM)
    sure = (either > _SURE) & inner
    likely = long_tears(np.stack(list(map(_likely, either))) & ~np.isnan(pixels), sure, pixel)
    tears, resin = without_sound_tissue(pixels, likely, resin > 127)
    tears = np.stack(list(map(_without_blobs, long_tears(tears, sure, pixel), inner)))
    return _widened(tears, 1), resin


def long_tears(tears: np.ndarray, sure: np.ndarray, pixel: float) -> np.ndarray:
    """The connected pieces that are long, and have enough `sure` pixels for a line as long."""
    kept, length = np.zeros_like(tears), min(_SHORTEST_TEAR / pixel, min(tears.shape[1:]) / 2)
    for z in np.flatnonzero(tears.any((1, 2))):
        count, pieces, boxes, _ = cv2.connectedComponentsWithStats(tears[z].view(np.uint8))
        long = np.hypot(boxes[:, 2], boxes[:, 3]) >= length
        long &= np.bincount(pieces[sure[z]], minlength=count) >= length
        kept[z] = long.take(pieces) & tears[z]
    return kept


def _without_blobs(tears: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """The (y, x) `tears` that are slender, or that cut right across the `inner` pixels."""
    if not tears.any():
        return tears
    count, pieces, boxes, _ = cv2.connectedComponentsWithStats(tears.view(np.uint8))
    kept = np.hypot(boxes[:, 2], boxes[:, 3]) ** 2 >= _SLENDER * boxes[:, 4]

    def count_parts(where: np.ndarray, least: float) -> int:
        areas = cv2.connectedComponentsWithStats(where.view(np.uint8))[2][1:, 4]
        return int(np.count_nonzero(areas >= least))

    for piece in range(1, count):
        least = boxes[piece, 4] / 4  # what is smaller is a hole in it, or a crumb beside it
        if not kept[piece]:
            kept[piece] = count_parts(inner & (pieces != piece), least) > count_parts(inner, least)
    return np.asarray(kept.take(pieces.astype(int)) & tears)


def _likely(probability: np.ndarray) -> np.ndarray:
    likely = (probability > _LIKELY).view(np.uint8)
    return np.asarray(cv2.morphologyEx(likely, cv2.MORPH_CLOSE, np.ones((3, 3))) > 0)


def _widened(masks: np.ndarray, radius: int) -> np.ndarray:
    square = np.ones((2 * radius + 1,) * 2)
    return np.stack([cv2.dilate(mask.view(np.uint8), square) > 0 for mask in masks])
