"""Point matches between two pictures.

A table of matches has the pictures' numbers `a` and `b`, a point `p` and `q` in the pixels of each,
and a weight `w`.
"""

import numpy as np

from wiremill.alignment.correlation import Search, match_blocks
from wiremill.alignment.resampling import Picture
from wiremill.alignment.stitching.sift_features import by_features
from wiremill.alignment.transforms import Polynomial, monomials, rotation
from wiremill.alignment.window import Window
from wiremill.volumes.rows import Rows

Found = tuple[np.ndarray, np.ndarray, np.ndarray]  # (n, 2) x, y in the frames of a and b; weights
_STANDS_OUT = 5.5  # deviations; the best of many chance shifts reaches about 4.5
_SURE = 9  # deviations at which no other angle need be tried
_COARSE_TILE, _COARSE_OVERLAP = 200, 16  # pixels that a tile and an overlap keep, in the search
_COARSE_SECTION = 128  # the same for a section


def match_tiles(a: Picture, b: Picture, limit: float, step: int) -> Found | None:
    """Match two tiles that are at most `limit` pixels from their places; None if they do not.

    One coarse correlation finds the shift, and blocks refine it down to pixels `step` times as
    large as the tiles' own. Where that fails, features are tried, which Mahalingam et al. 2021 use
    throughout.
    """
    extents = np.stack([a.extent, b.extent])
    shared = np.stack([extents[:, 0].max(0), extents[:, 1].min(0)])
    if (shared[1] - shared[0]).min() <= -limit:
        return None
    side, overlap = np.ptp(extents, axis=1).min(), (shared[1] - shared[0]).min()
    widest = min(side / _COARSE_TILE, overlap / _COARSE_OVERLAP)
    coarse = max(step, 2 ** int(np.log2(max(widest, 1))))
    passes = [(max(step, coarse / 2), 7), (step, 3)]
    window = Window.over(shared + np.array([[-limit], [limit]]), coarse)
    views = a.view(window), b.view(window)
    shift, strength = Search(views[0], int(limit / coarse) + 1).best(views[1])
    if strength >= _STANDS_OUT:
        guess = Polynomial.shift(*shift * coarse)
        if found := refine(a, b, guess, passes):
            return found
    turned = by_features(*views, window)
    if turned and np.abs(turned(shared) - shared).min(0).max() <= 2 * limit:
        return refine(a, b, turned, passes)
    return None


def match_sections(a: Picture, b: Picture, hopeful: bool = False) -> Found | None:
    """Match the thumbnails of two sections that lie at any angle; None if they do not.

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
    if strength < (_STANDS_OUT + 1 if hopeful else _SURE):
        strength, degrees, _ = best(np.arange(-180, 180, 3))
    strength, _, guess = best(degrees + np.arange(-2, 3))
    if strength < _STANDS_OUT + 0.5:
        return None
    steps = np.unique(np.maximum(coarse / np.array([2, 4, 8]), finest))[::-1]
    found = None
    for step in steps:  # neighbours may differ too much in their finest detail
        if not (finer := refine(a, b, guess, [(step, 8)])) or (
            found and len(finer[0]) < len(found[0]) / 2
        ):
            break
        found, guess = finer, _fitted(*finer)
    return found


def refine(
    a: Picture, b: Picture, guess: Polynomial, passes: list[tuple[float, int]]
) -> Found | None:
    """Match blocks. `guess` leads from a's frame to b's; each pass has a pixel size and a reach."""
    found = None
    for step, reach in passes:
        own, other = a.extent, b.extent
        corners = np.array([[x, y] for x in other[:, 0] for y in other[:, 1]])
        corners = Polynomial.fit(guess(corners), corners, 1)(corners)
        shared = np.stack([np.maximum(own[0], corners.min(0)), np.minimum(own[1], corners.max(0))])
        if (shared[1] - shared[0]).min() < 4 * step:
            return None
        window = Window.over(shared, step)
        centres, shifts, weights = match_blocks(a.view(window), b.view(window, guess), reach)
        p, q = window.points(centres), guess(window.points(centres + shifts))
        if len(p) < 2:
            return None
        misses = np.linalg.norm(_fitted(p, q, weights, guess)(p) - q, axis=1)
        kept = misses <= max(3 * float(np.median(misses)), 1.5 * step)
        found = p[kept], q[kept], weights[kept]
        guess = _fitted(*found, guess)
    return found


def _fitted(
    p: np.ndarray, q: np.ndarray, weights: np.ndarray, guess: Polynomial | None = None
) -> Polynomial:
    """A robust affine map. Across a thin strip, points say little, and it stays near `guess`."""
    guess = guess or Polynomial.rigid(p, q)
    middle, size = p.mean(0), np.ptp(p) or 1
    terms, gaps = monomials((p - middle) / size, 1), q - guess(p)
    change = np.vstack([np.median(gaps, 0), np.zeros((2, 2))])
    for _ in range(4):
        misses = np.linalg.norm(gaps - terms @ change, axis=1)
        trusted = terms.T * weights / (1 + (misses / (2 * np.median(misses) + 0.1)) ** 2)
        change = np.linalg.solve(trusted @ terms + np.diag([0, 1e-3, 1e-3]), trusted @ gaps)
    linear = change[1:] / size
    return Polynomial(guess.coefficients + np.vstack([change[0] - middle @ linear, linear]))


def as_matches(a: int, b: int, found: Found | None, pictures: tuple[Picture, ...] = ()) -> Rows:
    """With the two `pictures`, points go back from their frames to their pixels."""
    p, q, w = found or (np.zeros((0, 2)), np.zeros((0, 2)), np.zeros(0))
    if pictures:
        p, q = pictures[0].place.inverse(p), pictures[1].place.inverse(q)
    return {"a": np.full(len(w), a), "b": np.full(len(w), b), "p": p, "q": q, "w": w}
