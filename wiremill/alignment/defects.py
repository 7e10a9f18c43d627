"""From the detector's probabilities to masks. Arrays are (z, y, x)."""

import cv2
import numpy as np

_SHORTEST_TEAR = 1500  # nm; a dark organelle is shorter
_NARROWEST_RESIN = 2000  # nm; a pale dendrite is narrower
_SURE = 230


def torn_and_resin(probabilities: np.ndarray, pixel: float) -> tuple[np.ndarray, np.ndarray]:
    """From uint8 channels of fold, crack and resin, or from one channel that a user gave.

    A tear is a pixel wider than what was found, as the edges of a defect mislead matching.
    """
    if probabilities.ndim == 3:
        tears, resin = probabilities > 0, np.zeros(probabilities.shape, bool)
    else:
        either = np.minimum(probabilities[:2].sum(0), 255)
        tears = np.stack([_long(own, _SHORTEST_TEAR / pixel) for own in either])
        square = np.ones((max(round(_NARROWEST_RESIN / pixel / 2), 1),) * 2, np.uint8)
        wide = (cv2.morphologyEx(own, cv2.MORPH_OPEN, square) for own in probabilities[2])
        resin = np.stack(list(wide)) > 127
    return np.stack([cv2.dilate(own.view(np.uint8), np.ones((3, 3))) for own in tears]) > 0, resin


def _long(probability: np.ndarray, length: float) -> np.ndarray:
    """The connected pieces that are long enough, and that the net is sure of in large part."""
    count, pieces, boxes, _ = cv2.connectedComponentsWithStats((probability > 100).view(np.uint8))
    sure = np.bincount(pieces[probability > _SURE], minlength=count) > 0.3 * boxes[:, 4]
    kept = sure & (np.hypot(boxes[:, 2], boxes[:, 3]) >= min(length, min(pieces.shape) / 2))
    kept[0] = False
    return np.asarray(kept[pieces])
