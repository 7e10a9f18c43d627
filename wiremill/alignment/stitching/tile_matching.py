"""Point matches between two overlapping tiles of a section."""

import numpy as np

from wiremill.alignment.correlation import Search
from wiremill.alignment.point_matches import STANDS_OUT, Found, refine
from wiremill.alignment.resampling import Picture
from wiremill.alignment.stitching.sift_features import by_features
from wiremill.alignment.transforms import Polynomial, shared_extent
from wiremill.alignment.window import Window, power_of_two

_COARSE_TILE, _COARSE_OVERLAP = 200, 16  # pixels that a tile and an overlap keep, in the search


def match_tiles(a: Picture, b: Picture, limit: float, step: int) -> Found | None:
    """The matches, in the section's frame, of two tiles at most `limit` pixels off; or None.

    One coarse correlation finds the shift, and blocks refine it down to pixels `step` times full
    size. Where that fails, SIFT features are tried, which Mahalingam et al. 2021 use throughout.
    """
    shared = shared_extent(a.extent, b.extent)
    side, overlap = np.ptp([a.extent, b.extent], axis=1).min(), (shared[1] - shared[0]).min()
    if overlap <= -limit:
        return None
    widest = min(side / _COARSE_TILE, overlap / _COARSE_OVERLAP)
    coarse = max(step, power_of_two(widest))
    passes = [(max(step, coarse / 2), 7), (step, 3)]
    window = Window.over(shared + np.array([[-limit], [limit]]), coarse)
    views = a.view(window), b.view(window)
    shift, strength = Search(views[0], int(limit / coarse) + 1).best(views[1])
    if strength >= STANDS_OUT:
        guess = Polynomial.shift(*shift * coarse)
        if found := refine(a, b, guess, passes):
            return found
    turned = by_features(*views, window)
    if turned and np.abs(turned(shared) - shared).min(0).max() <= 2 * limit:
        return refine(a, b, turned, passes)
    return None
