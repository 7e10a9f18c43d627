"""Large training examples, on which a finished boundary net makes its usual mistakes."""

from dataclasses import dataclass

import fastremap
import numpy as np

from wiremill.nets.training.augment import Augmentation, draw_geometry, vary_look
from wiremill.nets.training.examples import Examples
from wiremill.nets.training.patch_geometry import covered
from wiremill.volumes.box import Box, Resolution, triple
from wiremill.volumes.resample import read_mirrored


@dataclass(frozen=True, eq=False)
class LabelledBlock:
    """A (z, y, x) image with its `labels`, which are 0 where no cell is known. `voxel` is in nm."""

    image: np.ndarray
    labels: np.ndarray
    inside: np.ndarray  # where the block lies within the volume
    voxel: Resolution


def draw_block(source: Examples, augment: Augmentation, rng: np.random.Generator) -> LabelledBlock:
    """A varied patch that lies within the volume as far as it can."""
    bounds = source.bounds
    geometry = draw_geometry(triple(np.minimum(source.patch, bounds.shape)), augment, rng)
    spare = np.subtract(bounds.shape, geometry.reach().shape)
    start = bounds.start + np.where(spare > 0, rng.integers(spare.clip(0) + 1), spare // 2)
    box = Box.at(start, geometry.reach().shape)
    inside = covered(box, bounds)
    labels = source.layers["labels"].read(box) * inside
    if mask := source.layers.get("mask"):
        labels *= mask.read(box) != 0
    labels, inside = geometry.truth(fastremap.renumber(labels)[0], inside)
    pixels = read_mirrored(source.layers["image"], box, bounds)
    pixels = geometry.image(pixels.max() - pixels if source.invert else pixels)
    image = np.where(np.isnan(pixels), np.nan, vary_look(pixels, augment, rng))

    used = tuple(slice(along.min(), along.max() + 1) for along in inside.nonzero())
    pixel = float(np.median(np.linalg.norm(np.diff(geometry.points[:, 0], axis=-1), axis=0)))
    depth = float(np.median(np.abs(np.diff(geometry.sections)))) if geometry.depth > 1 else 1
    z, y, x = source.voxel
    return LabelledBlock(image[used], labels[used], inside[used], (z * depth, y * pixel, x * pixel))
