"""Tissue as it looks at low resolution: nuclei, myelinated axons and vessels in neuropil."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from wiremill.volumes.box import Resolution, Triple

VOXEL: Resolution = (64.0, 64.0, 64.0)
NEUROPIL, NUCLEUS, MYELIN, VESSEL = 1, 2, 3, 4
# How many are tried in 1,000 µm³, and the range of their radii in voxels. Not all will fit.
_VESSELS, _NUCLEI = (0.4, (18, 34)), (10, (26, 46))
_AXONS, _DENDRITES = (20, (5, 26)), (20, (5, 26))


@dataclass(frozen=True)
class Classified:
    """A (z, y, x) image at `VOXEL` with its truth. Myelin's class includes the axon within."""

    image: np.ndarray
    classes: np.ndarray
    nuclei: np.ndarray


def simulate_classes(shape: Triple, seed: int) -> Classified:
    """Make a sample of (z, y, x) `shape`. Each seed has a stain of its own."""
    block = _Block(shape, np.random.default_rng(seed))
    um3 = np.prod(shape) * np.prod(VOXEL) / 1e9
    kinds = {block.vessel: _VESSELS, block.cell: _NUCLEI}
    for draw, (rate, radii) in (kinds | {block.axon: _AXONS, block.dendrite: _DENDRITES}).items():
        for _ in range(math.ceil(rate * um3 / 1000)):
            draw(float(np.exp(block.rng.uniform(*np.log(radii)))))
    image = ndimage.gaussian_filter(block.tone, 0.55) + 0.02 * block.noise(0)
    return Classified((255 * image).clip(1, 255).astype(np.uint8), block.classes, block.nuclei)


class _Block:
    """A block being drawn, in voxels. A `tone` of 1 is bright; what is drawn first stays."""

    def __init__(self, shape: Triple, rng: np.random.Generator) -> None:
        self.shape, self.rng = shape, rng
        self.classes, self.nuclei = np.full(shape, NEUROPIL, np.uint8), np.zeros(shape, np.uint16)
        self.taken = np.zeros(shape, bool)
        self.places = np.indices(shape, np.float32) + [3 * self.noise(16) for _ in range(3)]
        self.fine, self.clumps, self.ripple = self.noise(0.8), self.noise(5), self.noise(3)
        self.myelin, self.organelle = rng.uniform(0.05, 0.28), rng.uniform(0.2, 0.45)
        self.cytoplasm = np.where(self.noise(2.6) > 1.45, self.organelle, 0.72 + 0.04 * self.fine)
        membranes = np.minimum(*(np.abs(self.noise(rng.uniform(2, 4))) for _ in range(2)))
        self.tone = self.cytoplasm - 0.05 + 0.04 * self.ripple
        self.tone += (0.38 - self.tone) * np.exp(-np.square(membranes / 0.2))

    def noise(self, grain: float) -> np.ndarray:
        white = self.rng.standard_normal(self.shape, np.float32)
        smooth = ndimage.gaussian_filter(white, grain, mode="wrap", truncate=3)
        return np.asarray(smooth / smooth.std())

    def vessel(self, radius: float) -> None:
        inside, depth = self._tube(radius)
        lumen = self.rng.uniform(0.75, 0.95)
        wall = np.where((depth < 1) | (depth > 4), 0.3, 0.5 + 0.05 * self.fine[inside])
        self._fill(inside, VESSEL, np.where(depth > 5, lumen, wall))

    def cell(self, radius: float) -> None:
        rng, turn = self.rng, np.linalg.qr(self.rng.normal(size=(3, 3)))[0]
        squeezed = self._from_anywhere(turn * rng.uniform(0.8, 1.25, (3, 1)))
        rim = rng.uniform(2, 12)
        inside = squeezed < radius + rim
        if self.taken[inside].any():
            return
        depth = radius - squeezed[inside]
        dense = self.clumps[inside] + 2 * np.exp(-depth.clip(0) / 5) > rng.uniform(0.8, 3)
        loose = rng.uniform(0.62, 0.8) + rng.uniform(0.03, 0.09) * self.fine[inside]
        tone = np.where(depth > 0, np.where(dense, rng.uniform(0.35, 0.58), loose), 0)
        tone += (depth <= 0) * self.cytoplasm[inside]
        tone[(np.abs(depth - 0.4) < 0.6) | (depth < 0.8 - rim)] = 0.32
        self._fill(inside, np.where(depth > 0, NUCLEUS, NEUROPIL), tone)
        self.nuclei[inside] = (depth > 0) * (self.nuclei.max() + 1)

    def axon(self, radius: float) -> None:
        inside, depth = self._tube(radius)
        sheath = max(radius * self.rng.uniform(0.15, 0.35), 1.4) * (1 + 0.15 * self.clumps[inside])
        dark = self.myelin + 0.02 * self.fine[inside]
        self._fill(inside, MYELIN, np.where(depth < sheath, dark, self.cytoplasm[inside]))

    def dendrite(self, radius: float) -> None:
        inside, depth = self._tube(radius)
        self._fill(inside, NEUROPIL, np.where(depth < 0.7, 0.35, self.cytoplasm[inside]))

    def _tube(self, radius: float) -> tuple[np.ndarray, np.ndarray]:
        """A random tube's mask, which is empty if much is in its way; and its voxels' depths."""
        across = np.linalg.qr(self.rng.normal(size=(3, 3)))[0][:2]
        depth = radius - self._from_anywhere(across) + 0.04 * radius * self.clumps
        inside = depth > 0
        inside &= ~self.taken & (self.taken[inside].sum() < 0.2 * inside.sum())
        return inside, depth[inside]

    def _from_anywhere(self, axes: np.ndarray) -> np.ndarray:
        """Each voxel's distance from a random point, along the (n, 3) `axes`."""
        along = np.tensordot(axes.astype(np.float32), self.places, 1)
        along -= (axes @ (self.rng.random(3) * self.shape))[:, None, None, None]
        return np.asarray(np.sqrt(np.square(along, out=along).sum(0)))

    def _fill(self, inside: np.ndarray, classes: int | np.ndarray, tone: np.ndarray) -> None:
        self.classes[inside], self.tone[inside], self.taken[inside] = classes, tone, True
