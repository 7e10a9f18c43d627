"""The distortion that all tiles share, from a montage with wide overlaps (Kaynig et al. 2010)."""

from collections.abc import Sequence

import numpy as np

from wiremill.alignment.transforms import Chain, Polynomial, monomials
from wiremill.volumes.rows import Rows

DEGREE = 5


def fit_lens(places: Sequence[Chain], matches: Rows) -> tuple[Polynomial, np.ndarray]:
    """The map of a tile's x, y that lets shifts alone join tiles, and each match's miss in pixels.

    `places` are the tiles' rough transforms, and `matches` a table as in `point_matches`.
    It is a robust least-squares fit of one polynomial, and of a shift for each tile. Shifts cannot
    show a linear distortion, so it has none: it keeps a tile's size on average.
    """
    count, raw = len(places), Chain((), places[0].domain)
    middle, half = raw.domain.mean(0), np.ptp(raw.domain) / 2

    def terms(points: np.ndarray) -> np.ndarray:
        return monomials((points - middle) / half, DEGREE)[:, 3:]

    shifts = np.eye(count)[matches["a"]] - np.eye(count)[matches["b"]]
    design = np.hstack([terms(matches["p"]) - terms(matches["q"]), shifts])
    gaps, weights = matches["q"] - matches["p"], matches["w"]
    for _ in range(6):
        normal = design.T * weights
        amounts = np.linalg.solve(normal @ design + 1e-6 * np.eye(len(normal)), normal @ gaps)
        misses = np.linalg.norm(design @ amounts - gaps, axis=1)
        weights = matches["w"] / (1 + (misses / (3 * np.median(misses) + 0.05)) ** 2) ** 2
    grid = raw.grid(2 * DEGREE)
    moved = grid + terms(grid) @ amounts[:-count]
    return Polynomial.fit(grid, Polynomial.fit(moved, grid, 1)(moved), DEGREE), misses
