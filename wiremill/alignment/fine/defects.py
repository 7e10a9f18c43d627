"""From the detector's probabilities to masks. Arrays are (z, y, x)."""

import cv2
import numpy as np

_SHORTEST_TEAR = 1500  # nm
_NARROWEST_RESIN = 2000  # nm; a pale dendrite is narrower
_LIKELY, _SURE = 110, 200  # probabilities, of 255
_LEAST_SURE = 0.3  # the share of a tear that the net must be sure of
_MOST_REPEATED = 0.6  # the share of it that may show in a section beside it too
_ASTRAY = 100  # nm by which roughly aligned neighbours may differ


def torn_and_resin(probabilities: np.ndarray, pixel: float) -> tuple[np.ndarray, np.ndarray]:
    """The (z, y, x) masks of tears and of resin, for pixels of `pixel` nm.

    `probabilities` are uint8 (3, z, y, x), of fold, crack and resin as in "Fold & crack detection"
    of Macrina et al.; or (z, y, x), if a user gave them. A tear is a pixel wider than what was
    found, as the edges of a defect mislead matching.
    """
    if probabilities.ndim == 3:
        tears, resin = probabilities > 0, np.zeros(probabilities.shape, bool)
    else:
        either = probabilities[:2].sum(0, np.float32)
        near = np.pad(_widened(either, round(_ASTRAY / pixel)), [(1, 1), (0, 0), (0, 0)])
        beside = np.maximum(near[:-2], near[2:])
        tears = np.stack(
            [_tears(*own, _SHORTEST_TEAR / pixel) for own in zip(either, beside, strict=True)]
        )
        square = np.ones((max(round(_NARROWEST_RESIN / pixel / 2), 1),) * 2, np.uint8)
        wide = (cv2.morphologyEx(own, cv2.MORPH_OPEN, square) for own in probabilities[2])
        resin = np.stack(list(wide)) > 127
    return _widened(tears.view(np.uint8), 1) > 0, resin


def _tears(probability: np.ndarray, beside: np.ndarray, length: float) -> np.ndarray:
    """The connected pieces that are long, and that the net is sure of in large part.

    Myelin and mitochondria can look like folds, but they show in the sections `beside` too.
    """
    likely = cv2.morphologyEx(
        (probability > _LIKELY).view(np.uint8), cv2.MORPH_CLOSE, np.ones((3, 3))
    )
    count, pieces, boxes, _ = cv2.connectedComponentsWithStats(likely)

    def share(where: np.ndarray) -> np.ndarray:
        return np.asarray(np.bincount(pieces[where], minlength=count) / boxes[:, 4].clip(1))

    long = np.hypot(boxes[:, 2], boxes[:, 3]) >= min(length, min(pieces.shape) / 2)
    kept = long & (share(probability > _SURE) > _LEAST_SURE)
    kept &= share(beside > _LIKELY / 2) < _MOST_REPEATED
    kept[0] = False
    return np.asarray(kept.take(pieces.astype(int)))


def _widened(sections: np.ndarray, radius: int) -> np.ndarray:
    return np.stack([cv2.dilate(own, np.ones((2 * radius + 1,) * 2)) for own in sections])
