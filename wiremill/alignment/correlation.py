"""Find shifts between two views of one window, by cross-correlation.

Views are (y, x) floats, with NaN where there are no data. Points and shifts are x, y in their
pixels, and a shift `s` means that b(p + s) shows a(p).
"""

import itertools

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
    """Tries every shift of other views against `a`, up to `limit` pixels."""

    def __init__(self, a: np.ndarray, limit: int) -> None:
        self.limit, self.shape = limit, [fft.next_fast_len(n + limit, True) for n in a.shape]
        self.spectra = self._spectra(a).conj()

    def best(self, b: np.ndarray) -> tuple[np.ndarray, float]:
        """The shift, and by how many deviations its correlation stands out from the others."""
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


def match_blocks(a: np.ndarray, b: np.ndarray, reach: int) -> tuple[np.ndarray, ...]:
    """Match the blocks of the overlap of two (y, x) views, up to `reach` pixels away.

    Returns the (block, 2) centres and shifts, and the (block,) correlations, of those that match.
    """
    shared, found = np.isfinite(a) & np.isfinite(b), [np.zeros((0, 5))]
    if shared.any():
        spans = [np.flatnonzero(shared.any(1 - axis))[[0, -1]] + (0, 1) for axis in (0, 1)]
        crop = tuple(slice(*span) for span in spans)
        shared = shared[crop]
        a, b = (band_pass(np.where(shared, view[crop], np.nan)) for view in (a, b))
        b = np.pad(b, reach)
        for rows, columns in _blocks(shared.shape):
            around = b[rows.start : rows.stop + 2 * reach, columns.start : columns.stop + 2 * reach]
            own = shared[rows, columns]
            if own.mean() > 0.5 and (peak := _peak(a[rows, columns], around, int(own.sum()))):
                middle = (
                    np.argwhere(own).mean(0) + [rows.start, columns.start] + [s[0] for s in spans]
                )
                found.append(np.array([[*middle[::-1], *peak]]))
    table = np.concatenate(found)
    return table[:, :2], table[:, 2:4] - reach, table[:, 4]


def _blocks(shape: tuple[int, ...]) -> itertools.product:  # type: ignore[type-arg]
    """Squares, or as much area in a thin strip; side by side unless they are many."""
    thin = min(_BLOCK, *shape)
    sides = [
        thin if n == min(shape) else min(n, _BLOCK**2 // max(thin, _BLOCK // 2)) for n in shape
    ]
    counts = np.ceil(np.divide(shape, sides))
    counts = np.ceil(counts / max(np.sqrt(counts.prod() / _MOST_BLOCKS), 1)).astype(int)
    starts = (
        np.linspace(0, n - s, c).astype(int) for n, s, c in zip(shape, sides, counts, strict=True)
    )
    return itertools.product(
        *([slice(a, a + s) for a in own] for own, s in zip(starts, sides, strict=True))
    )


def _peak(block: np.ndarray, around: np.ndarray, area: int) -> tuple[float, float, float] | None:
    """The x and y of the best place, to a fraction of a pixel, and its correlation."""
    scores = cv2.matchTemplate(around, block, cv2.TM_CCORR_NORMED)
    y, x = map(int, np.unravel_index(scores.argmax(), scores.shape))
    if (
        scores[y, x] * np.sqrt(area) < _LEAST_SIGNAL
        or not 0 < min(x, y) <= max(x, y) < len(scores) - 1
    ):
        return None
    return x + apex(*scores[y, x - 1 : x + 2]), y + apex(*scores[y - 1 : y + 2, x]), scores[y, x]


def apex(before: float, top: float, after: float) -> float:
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
