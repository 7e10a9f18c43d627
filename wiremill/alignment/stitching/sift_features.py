"""Match two tiles by SIFT features, where they are turned or scaled too much to correlate."""

import cv2
import numpy as np

from wiremill.alignment.transforms import Polynomial
from wiremill.alignment.window import Window

_FEATURES, _LEAST_FEATURES = 1500, 8
_DISTINCT = 0.8  # Lowe's ratio of the distances to the best feature and to the next
_AREAS = 0.7, 1.4  # the least and the most by which two tiles' scales can change an area


def by_features(a: np.ndarray, b: np.ndarray, window: Window) -> Polynomial | None:
    """The similarity from a's points to b's by SIFT (Lowe 2004) and RANSAC, or None.

    `a` and `b` are (y, x) views of `window`, and the map is of x, y in the window's frame.
    """
    described = []
    for view in (a, b):
        if not (valid := np.isfinite(view)).any():
            return None
        middle, spread = view[valid].mean(), view[valid].std() + 1e-6
        grey = np.nan_to_num(128 + 50 * (view - middle) / spread, nan=128).clip(0, 255)
        sift = cv2.SIFT.create(_FEATURES)
        described.append(sift.detectAndCompute(grey.astype(np.uint8), valid.view(np.uint8)))
    (in_a, first), (in_b, second) = described
    if min(len(in_a), len(in_b)) < _LEAST_FEATURES:
        return None
    pairs = cv2.BFMatcher().knnMatch(first, second, 2)
    clear = [best for best, next_best in pairs if best.distance < _DISTINCT * next_best.distance]
    if len(clear) < _LEAST_FEATURES:
        return None
    p = np.array([in_a[match.queryIdx].pt for match in clear])
    q = np.array([in_b[match.trainIdx].pt for match in clear])
    matrix, inliers = cv2.estimateAffinePartial2D(p, q, ransacReprojThreshold=2)
    if matrix is None or inliers.sum() < _LEAST_FEATURES:
        return None
    if not _AREAS[0] < np.linalg.det(matrix[:, :2]) < _AREAS[1]:
        return None
    corners = np.array([[0.0, 0], [100, 0], [0, 100]])
    moved = corners @ matrix[:, :2].T + matrix[:, 2]
    return Polynomial.fit(window.points(corners), window.points(moved), 1)
