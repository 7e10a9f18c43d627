"""Make a patch look as if another lab had stained and imaged it.

A net that has seen one microscope's grain takes another's for membranes. Images here are (z, y, x),
with a deviation of about 1, and lengths are in pixels.
"""

import numpy as np
from numpy.random import Generator

_MOST_BLUR = 1.3
_MOST_SHARPENING = 1.5  # the gain of an unsharp mask
_MOST_NOISE = 0.7  # in deviations of the image, for white noise
_COARSEST_NOISE = 1.3
_LEVELS = np.array([-6, -2, -1, 0, 1, 2, 6], np.float32)  # where a stain's curve can bend


def vary_grain(image: np.ndarray, rng: Generator) -> np.ndarray:
    """`image` with another focus, and another detector's noise, alike in all its sections."""
    focus = rng.random()
    if focus < 0.3:
        image = _blurred(image, rng.uniform(0.4, _MOST_BLUR))
    elif focus < 0.7:
        detail = image - _blurred(image, rng.uniform(0.7, 3))
        image = image + rng.uniform(0, _MOST_SHARPENING) * detail
    image = image / max(image.std(), 1e-6)
    image = image + _MOST_NOISE * rng.random() ** 2 * rng.standard_normal(image.shape, np.float32)
    if rng.random() < 0.5:  # stain grains and the detector's blur make noise coarser than a pixel
        grains = _noise(image.shape, rng.uniform(0.5, _COARSEST_NOISE), rng)
        image += rng.uniform(0, 0.5) * grains
    if rng.random() < 0.1:  # scan lines
        image += rng.uniform(0, 0.2) * rng.standard_normal((*image.shape[:2], 1), np.float32)
    return np.asarray(image, np.float32)


def vary_stain(image: np.ndarray, rng: Generator) -> np.ndarray:
    """`image` through a random rising curve of grey values, with blotches of uneven stain."""
    slopes = np.exp(rng.normal(0, 0.45, len(_LEVELS)))
    curve = np.cumsum(slopes * np.diff(_LEVELS, prepend=_LEVELS[0]))
    image = np.interp(image, _LEVELS, curve).astype(np.float32)
    image = (image - image.mean()) / max(image.std(), 1e-6)
    return image + 0.35 * rng.random() ** 2 * _noise(image.shape, rng.uniform(4, 14), rng)


def _blurred(image: np.ndarray, sigma: float) -> np.ndarray:
    import cv2

    return np.stack([cv2.GaussianBlur(section, (0, 0), sigma) for section in image])


def _noise(shape: tuple[int, ...], sigma: float, rng: Generator) -> np.ndarray:
    noise = _blurred(rng.standard_normal(shape, np.float32), sigma)
    return np.asarray(noise / noise.std())
