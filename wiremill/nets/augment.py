"""Augmentations, after "Dataset augmentation" in Macrina et al. Arrays are (..., z, y, x)."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from wiremill.volumes.box import Triple

_SCALE = 1.2
_SLIP = 5  # pixels


def source_shape(patch: Triple) -> Triple:
    """How much must be read for `warp` to cut a patch from it at any angle and scale."""
    side = math.ceil(math.hypot(patch[1], patch[2]) * _SCALE) + 4 * _SLIP
    return patch[0], side, side


def warp(
    image: np.ndarray, labels: Sequence[np.ndarray], patch: Triple, rng: np.random.Generator
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Cut the central patch, flipped, turned, stretched and now and then misaligned in a step."""
    turn = rng.uniform(0, 2 * np.pi) if rng.random() < 0.5 else rng.integers(4) * np.pi / 2
    matrix = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    if rng.random() < 0.5:
        matrix *= _SCALE ** rng.uniform(-1, 1, 2)
    matrix *= rng.choice([-1, 1], 2)
    plane = np.indices(patch[1:]) - np.array(patch[1:])[:, None, None] // 2
    y, x = np.tensordot(matrix, plane, 1) + image.shape[1] // 2

    shift = np.zeros((2, patch[0], 1, 1), int)
    if rng.random() < 0.15:
        shift[:, rng.integers(patch[0]) :] = rng.integers(-_SLIP, _SLIP + 1, (2, 1, 1, 1))
    z = np.arange(patch[0])[:: rng.choice([-1, 1]), None, None]

    def pick(array: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.asarray(array[z, rows.astype(int) + shift[0], columns.astype(int) + shift[1]])

    dy, dx = (y % 1).astype(np.float32), (x % 1).astype(np.float32)
    upper = pick(image, y, x) * (1 - dx) + pick(image, y, x + 1) * dx
    lower = pick(image, y + 1, x) * (1 - dx) + pick(image, y + 1, x + 1) * dx
    return upper * (1 - dy) + lower * dy, [pick(array, y + 0.5, x + 0.5) for array in labels]


def damage(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Now and then blur, slip or blank one section of the input; the target stays as it is."""
    image = image.copy()
    if rng.random() < 0.2:
        z = rng.integers(len(image))
        image[z] = ndimage.gaussian_filter(image[z], rng.uniform(0.5, 2.5))
    z, chance = rng.integers(len(image)), rng.random()
    if chance < 0.1:
        image[z] = ndimage.shift(image[z], rng.integers(-_SLIP, _SLIP + 1, 2), None, 0, "reflect")
    elif chance < 0.17:
        image[z] = 0
    return image


def jitter(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Vary the brightness, contrast, gamma and noise of a normalised image."""
    sections = (len(image), 1, 1)
    image = image + rng.uniform(-0.08, 0.08) * (np.minimum(image**2, 9) - 1)
    image = image * rng.uniform(0.85, 1.15, sections) * rng.uniform(0.85, 1.15)
    image += rng.normal(0, 0.1, sections) + rng.normal(0, 0.1)
    noise = rng.standard_normal(image.shape, np.float32) * max(rng.uniform(-0.3, 0.3), 0)
    return np.asarray(image + noise, np.float32)
