"""Even out the brightness of a section's tiles."""

from collections.abc import Sequence

import numpy as np

from wiremill.alignment.regularised_solver import Problem
from wiremill.alignment.resampling import UNLIT, Picture
from wiremill.alignment.stitching.tile_pairs import neighbours
from wiremill.alignment.transforms import shared_extent
from wiremill.alignment.window import Window
from wiremill.volumes.rows import Rows, concatenate

# Shading within tiles makes every seam differ the same way. Offsets alone would add that up into
# black, so they are held near 0, and a slope across each tile is the cheaper cure.
_GAIN, _OFFSET, _SLOPE = 0.05, 0.04, 0.03  # stiffnesses, beside a seam's weight of 1
_PARTS = 3  # along an overlap


def even_out(pictures: Sequence[Picture]) -> np.ndarray:
    """The (tile, 4) lighting, as in `UNLIT`, that gives overlaps the same mean and deviation.

    Gains are solved first, in logarithms, and then offsets and slopes, each by least squares.
    """
    extents = np.stack([picture.extent for picture in pictures])
    found = [_compared(pictures, a, b) for a, b in neighbours(extents, 0)]
    if not any(found):
        return np.tile(UNLIT, (len(pictures), 1))
    rows = concatenate(filter(None, found))
    a, b, ones = rows["a"], rows["b"], np.ones((len(rows["a"]), 1))
    contrast = _seam_contrast(rows)[:, None]
    problem = Problem(len(pictures), a, b, (ones, ones), contrast, rows["trust"])
    gains, level = np.exp(problem.solve(np.array([_GAIN])).ravel()), rows["means"].mean()

    lifted = gains[np.stack([a, b], 1)] * (rows["means"] - level)
    terms = np.hstack([ones, rows["p"]]), np.hstack([ones, rows["q"]])
    problem = Problem(len(pictures), a, b, terms, np.diff(lifted), ones[:, 0])
    offsets = problem.solve(np.array([_OFFSET, _SLOPE, _SLOPE]))[..., 0]
    offsets[:, 0] += level * (1 - gains)
    return np.column_stack([gains, offsets])


def _seam_contrast(rows: Rows) -> np.ndarray:
    """Each seam's log contrast, less what all of its direction share: shading within tiles."""
    contrast, towards = rows["contrast"].copy(), rows["p"] - rows["q"]
    for axis in (0, 1):
        sign = np.sign(towards[:, axis]) * (np.abs(towards).argmax(1) == axis)
        if len(seams := (contrast * sign)[sign != 0]) >= 8 * _PARTS:
            shared = np.median(seams)
            contrast -= sign * shared * (abs(shared) > 1.5 * np.median(np.abs(seams - shared)))
    return contrast


def _compared(pictures: Sequence[Picture], a: int, b: int) -> Rows | None:
    """For each part of an overlap: both `means`, and its x, y in each tile, from -0.5 to 0.5."""
    shared = shared_extent(pictures[a].extent, pictures[b].extent)
    window, both = Window.over(shared, pictures[a].factor), (pictures[a], pictures[b])
    views = np.stack([picture.view(window) for picture in both])
    pixels = np.argwhere(np.isfinite(views).all(0))
    if len(pixels) < 8 * _PARTS:
        return None
    parts = np.array_split(pixels[np.argsort(pixels[:, np.argmax(window.shape)])], _PARTS)
    values = [views[:, *part.T] for part in parts]
    detail = np.hstack([greys - greys.mean(1, keepdims=True) for greys in values])
    # Only shared detail tells of contrast; noise does not.
    deviations = detail.std(1) + 1e-9
    alike = max(float(detail.prod(0).mean() / deviations.prod()), 0)
    middles = window.points(np.array([part.mean(0)[::-1] for part in parts]))
    p, q = (picture.place.inverse(middles) / picture.place.size - 0.5 for picture in both)
    same = {"a": a, "b": b, "contrast": np.log(deviations[1] / deviations[0]), "trust": alike**6}
    rows = {key: np.full(_PARTS, value) for key, value in same.items()}
    return rows | {"p": p, "q": q, "means": np.array([greys.mean(1) for greys in values])}
