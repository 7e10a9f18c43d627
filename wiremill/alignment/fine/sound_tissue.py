"""Tell sound tissue from defects by the sections around it. This is not from the papers.

A fold or a crack is an accident of one section. Mitochondria, myelin and dark neuropil may look
like one, or like resin, but go on in the next section.
"""

import cv2
import numpy as np

from wiremill.alignment.correlation import band_pass
from wiremill.alignment.fine.composite import composite

_FARTHEST = 3  # sections; so far away, a neighbour with data is still looked for
_SIDE, _RESIN_SIDE = 25, 41  # pixels, of each of two box filters; resin is wide, and detail faint
_SHADING = 101  # pixels, likewise
# A tear is darker or brighter than its neighbours by both of these:
_UNSHARED = 0.55  # the share of its own darkness or brightness
_PLAIN = 0.6  # deviations of the section's grey values
_LEAST_USUAL = 0.1  # with a smaller share unsuspected, a section is judged against all of itself
_MATCHING = 0.2  # the correlation of detail; chance reaches half of that in such a window


def without_sound_tissue(
    pixels: np.ndarray, tears: np.ndarray, resin: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The masks `tears` and `resin`, less what matches the nearest data before or after it.

    All are (z, y, x). `pixels` are aligned at least roughly, with NaN where there are no data.
    """
    tears, resin = tears.copy(), resin.copy()
    for z in np.flatnonzero((tears | resin).any((1, 2))):
        usual = ~(tears[z] | resin[z])
        usual |= usual.mean() < _LEAST_USUAL
        tone, sound = _tone(pixels[z], usual), np.zeros((2, *usual.shape), bool)
        for side in (pixels[:z][::-1], pixels[z + 1 :]):
            if len(side):
                other = composite([_tone(near, usual) for near in side[:_FARTHEST]])
                sound[0] |= _repeats(tone, other, tears[z] & np.isfinite(tone + other))
                other = composite(list(side[:_FARTHEST]))
                sound[1] |= _matches(pixels[z], other, resin[z] & np.isfinite(pixels[z] + other))
        tears[z] &= ~sound[0]
        resin[z] &= ~sound[1]
    return tears, resin


def _tone(section: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """A (y, x) section in deviations from the `usual` pixels around, so shading does not count."""
    usual = usual & np.isfinite(section)
    if np.count_nonzero(usual) < _SIDE**2:
        return np.full_like(section, np.nan)
    tone = section - section[usual].mean()
    tone -= _mean(tone, usual, _SHADING)
    return np.asarray(tone / (tone[usual].std() + 1e-6))


def _repeats(section: np.ndarray, other: np.ndarray, suspect: np.ndarray) -> np.ndarray:
    """Where `other` is about as dark or bright as `section`, under the suspect pixels around."""
    if not suspect.any():
        return suspect
    tone, beside = (_mean(values, suspect, _SIDE) for values in (section, other))
    excess = (tone - beside) * np.sign(tone)
    return np.asarray(excess < np.maximum(_UNSHARED * np.abs(tone), _PLAIN))


def _matches(section: np.ndarray, other: np.ndarray, suspect: np.ndarray) -> np.ndarray:
    """Where the detail of the suspect pixels around is that of `other`."""
    if not suspect.any():
        return suspect
    a, b = (band_pass(np.where(suspect, values, np.nan)) for values in (section, other))
    both, first, second = (_mean(values, suspect, _RESIN_SIDE) for values in (a * b, a * a, b * b))
    return np.asarray(both > _MATCHING * np.sqrt((first * second).clip(1e-12)))


def _mean(values: np.ndarray, where: np.ndarray, side: int) -> np.ndarray:
    total, share = (
        cv2.blur(cv2.blur(np.where(where, term, 0).astype(np.float32), (side, side)), (side, side))
        for term in (values, 1)
    )
    return np.asarray(total / (share + 1e-4))
