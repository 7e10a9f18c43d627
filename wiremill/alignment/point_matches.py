"""Point matches between two pictures, which are tiles or the thumbnails of sections.

A table of matches has the pictures' numbers `a` and `b`, and a weight `w`. Its (match, 2) points
`p` and `q` are x, y in each picture's own frame, before its `place`, in full-size pixels.
"""

import numpy as np

from wiremill.alignment.correlation import match_overlap
from wiremill.alignment.resampling import Picture
from wiremill.alignment.transforms import Polynomial, extent_of, monomials, shared_extent
from wiremill.alignment.window import Window
from wiremill.volumes.rows import Rows

Found = tuple[np.ndarray, np.ndarray, np.ndarray]  # (n, 2) x, y in a and b as placed; (n,) weights
STANDS_OUT = 5.5  # deviations; the best of many chance shifts reaches about 4.5


def refine(
    a: Picture, b: Picture, guess: Polynomial, passes: list[tuple[float, int]]
) -> Found | None:
    """Match blocks of two pictures, starting from a `guess` at the map from a's points to b's.

    Each pass has a pixel size, and how many such pixels away a block is looked for.
    """
    found = None
    for step, reach in passes:
        corners = np.array([[x, y] for x in b.extent[:, 0] for y in b.extent[:, 1]])
        back = Polynomial.fit(guess(corners), corners, 1)
        shared = shared_extent(a.extent, extent_of(back(corners)))
        if (shared[1] - shared[0]).min() < 4 * step:
            return None
        window = Window.over(shared, step)
        centres, shifts, weights = match_overlap(a.view(window), b.view(window, guess), reach)
        p, q = window.points(centres), guess(window.points(centres + shifts))
        if len(p) < 2:
            return None
        misses = np.linalg.norm(robust_affine(p, q, weights, guess)(p) - q, axis=1)
        kept = misses <= max(3 * float(np.median(misses)), 1.5 * step)
        found = p[kept], q[kept], weights[kept]
        guess = robust_affine(*found, guess)
    return found


def robust_affine(
    p: np.ndarray, q: np.ndarray, weights: np.ndarray, guess: Polynomial | None = None
) -> Polynomial:
    """The affine map from points `p` to `q`. Across a thin strip, it stays near `guess`."""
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


def as_matches(a: int, b: int, found: Found) -> Rows:
    p, q, w = found
    return {"a": np.full(len(w), a), "b": np.full(len(w), b), "p": p, "q": q, "w": w}


NO_MATCHES = as_matches(0, 0, (np.zeros((0, 2)), np.zeros((0, 2)), np.zeros(0)))
