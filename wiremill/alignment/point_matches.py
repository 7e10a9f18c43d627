"""Point matches between two pictures.

A table of matches has the pictures' numbers `a` and `b`, a point `p` and `q` in the pixels of each,
and a weight `w`.
"""

import numpy as np

from wiremill.alignment.correlation import match_blocks
from wiremill.alignment.resampling import Picture
from wiremill.alignment.transforms import Polynomial, monomials
from wiremill.alignment.window import Window
from wiremill.volumes.rows import Rows

Found = tuple[np.ndarray, np.ndarray, np.ndarray]  # (n, 2) x, y in the frames of a and b; weights
STANDS_OUT = 5.5  # deviations; the best of many chance shifts reaches about 4.5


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
        misses = np.linalg.norm(robust_affine(p, q, weights, guess)(p) - q, axis=1)
        kept = misses <= max(3 * float(np.median(misses)), 1.5 * step)
        found = p[kept], q[kept], weights[kept]
        guess = robust_affine(*found, guess)
    return found


def robust_affine(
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
