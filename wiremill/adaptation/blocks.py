"""Choose the parts of an image that adaptation works on, and read them into memory."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from wiremill.adaptation.labels import Labels
from wiremill.errors import WiremillError
from wiremill.nets.contrast import is_blank
from wiremill.nets.inference.masked_image import full_scale
from wiremill.volumes.box import Box, Resolution, Triple, triple
from wiremill.volumes.grid import Grid
from wiremill.volumes.layer import Layer
from wiremill.volumes.rescale import Rescaled, Rescaling

_CONTEXT = (4, 32, 32)  # the net's voxels of image around the labels
_TRIED = 64  # places in an image without labels


@dataclass(frozen=True, eq=False)
class Block:
    """A (z, y, x) image and its `labels`, at a net's voxel size. Without paint, those are all 0."""

    image: np.ndarray
    labels: np.ndarray


def painted_boxes(image: Layer, labels: Labels, shape: Triple, step: Resolution) -> dict[Box, int]:
    """Boxes of at most `shape` of the net's voxels, with their painted voxels; the most first."""
    if not (found := [box for box in labels.painted() if (box & image.bounds).size]):
        raise WiremillError(f"{labels.name} has nothing painted within the image, {image.bounds}")
    corners = np.min([box.start for box in found], 0), np.max([box.stop for box in found], 0)
    context = triple(np.multiply(_CONTEXT, step))
    region = Box(*map(triple, corners)).grown(context, context) & image.bounds
    grid = _evenly(region, shape, step)
    boxes = map(grid.box, sorted({index for box in found for index in grid.touching(box)}))
    counts = {box: int(np.count_nonzero(labels.read(box & labels.bounds))) for box in boxes}
    if not any(counts.values()):
        raise WiremillError(f"{labels.name} has nothing painted within the image, {image.bounds}")
    return {box: n for box, n in sorted(counts.items(), key=lambda item: -item[1]) if n}


def tissue_boxes(image: Layer, shape: Triple, step: Resolution) -> Iterator[Box]:
    """Boxes of at most `shape` of the net's voxels, from all over the image, that are not blank."""
    grid = _evenly(image.bounds, shape, step)
    for index in np.random.default_rng(0).choice(len(grid), min(len(grid), _TRIED), replace=False):
        box = grid.box(int(index))
        if not is_blank(image.read(Box.around(box.middle, (4, 64, 64)) & box)):
            yield box


def read_block(
    image: Layer, labels: Labels | None, box: Box, step: Resolution, invert: bool
) -> Block:
    """Read `box` of the image and labels, where `step` of their voxels make one of the net's."""
    scaling = Rescaling.of(box, step)
    pixels = Rescaled(image, scaling).read(scaling.target).astype(np.float32)
    if not np.isfinite(pixels).all():
        raise WiremillError(f"{image.store} holds NaN or infinite values in {box}")
    pixels = full_scale(image.dtype) - pixels if invert else pixels
    if labels is None:
        return Block(pixels, np.zeros(pixels.shape, np.uint8))
    ids, inside = np.zeros(box.shape, np.uint64), box & labels.bounds
    ids[inside.within(box)] = labels.read(inside)
    # Of the sections that are averaged into one, that with the most paint stands for them.
    paint, groups = np.count_nonzero(ids, (1, 2)), np.array_split(range(len(ids)), len(pixels))
    ids = ids[[group[paint[group].argmax()] for group in groups]]
    flat = Rescaling.of(Box.at((0, 0, 0), ids.shape), (1, *step[1:]))
    return Block(
        pixels, flat.nearest(ids[flat.needs(flat.target).within(flat.source)], flat.target)
    )


def _evenly(region: Box, shape: Triple, step: Resolution) -> Grid:
    counts = np.ceil(np.divide(region.shape, np.multiply(shape, step)))
    return Grid(region, triple(np.ceil(np.divide(region.shape, counts))))
