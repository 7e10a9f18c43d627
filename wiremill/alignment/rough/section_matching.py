"""Point matches between the thumbnails of two sections."""

import numpy as np

from wiremill.alignment.correlation import Search
from wiremill.alignment.point_matches import STANDS_OUT, Found, refine, robust_affine
from wiremill.alignment.resampling import Picture
from wiremill.alignment.transforms import Polynomial, rotation
from wiremill.alignment.window import Window

_SURE = 9  # deviations at which no other angle need be tried
_COARSE_SECTION = 128  # pixels a side that a section keeps, in the search


def match_sections(a: Picture, b: Picture, hopeful: bool = False) -> Found | None:
    """The matches of two thumbnails at any angle, x, y in each section's frame; or None.

    Small turns are tried first, then all in steps of 3°, and the best to 1°. Blocks then refine it.
    `hopeful` settles for a fair match at a small angle.
    """
    extents = a.extent, b.extent
    finest = max(a.factor, b.factor)
    coarse = max(finest, np.ptp(extents[0], axis=0).max() / _COARSE_SECTION)
    middle, radius = extents[0].mean(0), np.ptp(extents[0], axis=0).max() / 2
    window = Window.over(middle + np.array([[-radius], [radius]]), coarse)
    search = Search(a.view(window), window.shape[0] // 2)

    def tried(degrees: float) -> tuple[float, float, Polynomial]:
        matrix = rotation(np.radians(degrees))
        turn = Polynomial.affine(matrix, extents[1].mean(0) - matrix @ middle)
        shift, strength = search.best(b.view(window, turn))
        return strength, degrees, Polynomial.affine(matrix, turn(shift[None] * coarse)[0])

    def best(angles: np.ndarray) -> tuple[float, float, Polynomial]:
        return max(map(tried, angles), key=lambda result: result[0])

    strength, degrees, _ = best(np.arange(-4, 5, 4))
    if strength < (STANDS_OUT + 1 if hopeful else _SURE):
        strength, degrees, _ = best(np.arange(-180, 180, 3))
    strength, _, guess = best(degrees + np.arange(-2, 3))
    if strength < STANDS_OUT + 0.5:
        return None
    steps = np.unique(np.maximum(coarse / np.array([2, 4, 8]), finest))[::-1]
    found = None
    for step in steps:  # neighbours may differ too much in their finest detail
        finer = refine(a, b, guess, [(step, 8)])
        if not finer or (found and len(finer[0]) < len(found[0]) / 2):
            break
        found, guess = finer, robust_affine(*finer)
    return found
