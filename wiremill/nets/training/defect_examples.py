"""Training examples with simulated damage, for the defect detector and the aligner."""

import cv2
import numpy as np
from scipy import ndimage

from wiremill.nets.contrast import normalise
from wiremill.simulation.damage import RESIN, Kind, add_resin, distort

_KINDS: tuple[Kind, ...] = ("fold", "fold", "fold", "crack")


def sections(patch: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A (z, y, x) patch with damage in most sections, and the kind of defect at each pixel."""
    images, kinds = [], []
    for section in _as_bytes(patch, rng):
        defects = np.zeros(section.shape, np.uint8)
        for _ in range(rng.choice([0, 1, 1, 1, 1, 2])):
            torn = distort(section, rng, tear=_some_tear(rng, 64))
            moved = ndimage.map_coordinates(defects, torn.origin.T[::-1], order=0, mode="reflect").T
            section, defects = torn.pixels, np.where(torn.defects, torn.defects, moved)
        if rng.random() < 0.1:
            section, resin = add_resin(section, rng)
            defects[resin] = RESIN
        if rng.random() < 0.5:  # many labs even out contrast, which brightens a fold's inside
            even = cv2.createCLAHE(rng.uniform(1, 8), (int(rng.integers(1, 3)),) * 2)
            section = even.apply(section.clip(0, 255).astype(np.uint8)).astype(np.float32)
        if rng.random() < 0.12:  # alignment leaves black beyond a section's edge
            edge = np.tensordot(rng.normal(size=2), np.indices(section.shape), 1)
            beyond = edge > np.quantile(edge, rng.uniform(0.6, 0.98))
            section[beyond], defects[beyond] = 0, 0
        images.append(section)
        kinds.append(defects)
    return np.stack(images), np.stack(kinds)


def pairs(patch: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An aligner's example: each section distorted, the next one, and where there is tissue.

    Those are the channels of its input. The target and the weight only serve the training page.
    """
    patch = _as_bytes(patch, rng)
    sources = [
        distort(section, rng, 2, rng.uniform(0, 8), 2, _some_tear(rng, 16) if n % 2 else None)
        for n, section in enumerate(patch[:-1])
    ]
    tissue = np.stack([source.defects == 0 for source in sources])
    source = normalise(np.where(tissue, [torn.pixels for torn in sources], np.nan))
    inputs = np.stack([source, normalise(patch[1:]), tissue], dtype=np.float32)
    return inputs, inputs[:2] / 5 + 0.5, inputs[2:]


def _some_tear(rng: np.random.Generator, widest: float) -> tuple[Kind, float]:
    return _KINDS[rng.integers(len(_KINDS))], 4 * (widest / 4) ** rng.random()


def _as_bytes(patch: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`patch` from 1 to 255, with the brightness and the contrast of some microscope."""
    return (rng.uniform(100, 165) + rng.uniform(15, 65) * normalise(patch)).clip(1, 255)
