"""Find shifts between two views of one window, by cross-correlation.

Views are (y, x) floats, with NaN where there are no data. Points and shifts are x, y in their
pixels, and a shift `s` means that b(p + s) shows a(p).
"""

import itertools
from collections.abc import Iterator

import cv2
import numpy as np
from scipy import fft

_LEAST_SIGNAL = 13  # correlation times the root of a block's area; chance reaches about 9
_BLOCK = 48  # pixels a side
_MOST_BLOCKS = 80  # for one overlap; more add time, and little to a fit of a few terms
_NOISE, _SHADING = 0.8, 11  # pixels: the blur that removes noise, and the box that finds shading
_CONTRAST = 31  # pixels over which the strength of detail is evened out
_LEAST_POWER = 0.1  # of the mean, so that the noise of blank places is not amplified
_LEAST_OVERLAP = 0.05  # of the largest; a shift with less correlates well by chance
_LEAST_SHARED = 0.4  # of a window, for its correlation to count


def band_pass(image: np.ndarray) -> np.ndarray:
    """The detail of a (y, x) image, with about the same strength everywhere.

    Membranes then decide a match, and not shading or dark cell bodies. NaN becomes 0.
    """
    valid = np.isfinite(image)
    if not valid.any():
        return np.zeros(image.shape, np.float32)
    share, level = valid.astype(np.float32), np.float32(image[valid].mean())
    values = np.where(valid, image - level, np.float32(0))

    def mean(data: np.ndarray, side: int) -> np.ndarray:
        return np.asarray(cv2.blur(data, (side, side)) / (cv2.blur(share, (side, side)) + 1e-6))

    detail = cv2.GaussianBlur((values - mean(values, _SHADING)) * share, (0, 0), _NOISE) * share
    power = detail * detail
    local_power = mean(power, _CONTRAST).clip(0) + _LEAST_POWER * power[valid].mean()
    return np.asarray(detail / np.sqrt(local_power + 1e-12))


class Search:
    """A cross-correlation of (y, x) views with `a`, by FFT, at every shift up to `limit` pixels."""

    def __init__(self, a: np.ndarray, limit: int) -> None:
        self.limit, self.shape = limit, [fft.next_fast_len(n + limit, True) for n in a.shape]
        self.spectra = self._spectra(a).conj()

    def best(self, b: np.ndarray) -> tuple[np.ndarray, float]:
        """The best x, y shift for `b`, and by how many deviations its correlation stands out."""
        shifts = np.arange(-self.limit, self.limit + 1)
        both = fft.irfft2(self.spectra * self._spectra(b), self.shape)
        products, overlap = both[:, shifts % self.shape[0]][..., shifts % self.shape[1]]
        enough = overlap > max(_LEAST_OVERLAP * overlap.max(), 100)
        if not enough.any():
            return np.zeros(2), 0
        scores = products / np.sqrt(overlap.clip(1)) * enough
        peak = np.unravel_index(scores.argmax(), scores.shape)
        return shifts[list(peak[::-1])], float(scores[peak] / (scores[enough].std() + 1e-6))

    def _spectra(self, image: np.ndarray) -> np.ndarray:
        both = np.stack([band_pass(image), np.isfinite(image)], dtype=np.float32)
        return np.asarray(fft.rfft2(both, self.shape))


def match_overlap(a: np.ndarray, b: np.ndarray, reach: int) -> tuple[np.ndarray, ...]:
    """Match the blocks of the overlap of two (y, x) views, up to `reach` pixels away.

    Returns the (block, 2) centres and shifts, and the (block,) correlations, of those that match.
    """
    shared, found = np.isfinite(a) & np.isfinite(b), []
    if shared.any():
        left, top, width, height = cv2.boundingRect(shared.view(np.uint8))
        crop = np.s_[top : top + height, left : left + width]
        shared = shared[crop]
        a, b = (band_pass(np.where(shared, view[crop], np.nan)) for view in (a, b))
        b = np.pad(b, reach)
        for rows, columns in _blocks(shared.shape):
            around = b[rows.start : rows.stop + 2 * reach, columns.start : columns.stop + 2 * reach]
            seen = shared[rows, columns]
            if seen.mean() > 0.5 and (peak := _peak(a[rows, columns], around, int(seen.sum()))):
                y, x = np.argwhere(seen).mean(0)
                found.append((x + columns.start + left, y + rows.start + top, *peak))
    table = np.array(found).reshape(-1, 5)
    return table[:, :2], table[:, 2:4] - reach, table[:, 4]


def _blocks(shape: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    """Each block's rows and columns: squares, or as much area in a thin strip."""
    thin = min(_BLOCK, *shape)
    long = _BLOCK**2 // max(thin, _BLOCK // 2)
    sides = [thin if length == min(shape) else min(length, long) for length in shape]
    counts = np.ceil(np.divide(shape, sides))
    counts = np.ceil(counts / max(np.sqrt(counts.prod() / _MOST_BLOCKS), 1)).astype(int)
    slices = []
    for length, side, count in zip(shape, sides, counts, strict=True):
        starts = np.linspace(0, length - side, count).astype(int)
        slices.append([slice(start, start + side) for start in starts])
    return itertools.product(*slices)


def _peak(block: np.ndarray, around: np.ndarray, area: int) -> tuple[float, float, float] | None:
    """The x, y in `around` at which `block` fits best, and its correlation; None if it is weak."""
    scores = cv2.matchTemplate(around, block, cv2.TM_CCORR_NORMED)
    y, x = map(int, np.unravel_index(scores.argmax(), scores.shape))
    if scores[y, x] * np.sqrt(area) < _LEAST_SIGNAL or not (place := subpixel_peak(scores, x, y)):
        return None
    return *place, scores[y, x]


def subpixel_peak(scores: np.ndarray, x: int, y: int) -> tuple[float, float] | None:
    """The x, y of a peak in square `scores`, by parabolas. None at the edge, as it may go on."""
    if not 0 < min(x, y) <= max(x, y) < len(scores) - 1:
        return None
    return x + _apex(*scores[y, x - 1 : x + 2]), y + _apex(*scores[y - 1 : y + 2, x])


def _apex(before: float, top: float, after: float) -> float:
    """How far from the middle one of three values the top of their parabola is."""
    return (after - before) / max(2 * (2 * top - before - after), 1e-9)


def local_correlation(a: np.ndarray, b: np.ndarray, side: int) -> np.ndarray:
    """The correlation of two (y, x) images of detail, within `side` pixels around each pixel.

    It is NaN where they share too little tissue.
    """
    shared = ((a != 0) & (b != 0)).astype(np.float32)
    half = (side // 2 | 1,) * 2
    both, first, second, share = (
        cv2.blur(cv2.blur(values * shared, half), half) for values in (a * b, a * a, b * b, 1)
    )
    return np.where(share > _LEAST_SHARED, both / np.sqrt((first * second).clip(1e-12)), np.nan)
