"""The report's pictures of a run's layers."""

from collections.abc import Iterator

import numpy as np

from wiremill.html.pictures import image_png
from wiremill.review.overview import LAYERS, Overview
from wiremill.review.report import drawing
from wiremill.volumes.box import Box
from wiremill.volumes.grid import Grid
from wiremill.volumes.layer import Layer
from wiremill.volumes.resample import covers, read_nearest

_WINDOW = 512  # pixels
_SOLID = (160, 512, 512)  # the most voxels in the 3D picture
_CELLS = 10


def slices(run: Overview) -> Iterator[dict[str, bytes]]:
    """PNGs by caption: of the middle section, and then of an x-z slice through the middle."""
    for axis, shape in enumerate([(1, _WINDOW, _WINDOW), (_WINDOW // 4, 1, _WINDOW)]):
        box = Box.around(run.centre, shape) & run.box
        if axis and box.shape[0] == 1:
            return
        where = f"{'zy'[axis]} = {box.start[axis]}"
        stretch = max(round(run.main.resolution[0] / run.main.resolution[2]), 1) if axis else 1
        shown = _overlays(run, box, axis).items()
        yield {f"{name}, {where}": image_png(rgb.repeat(stretch, 0)) for name, rgb in shown}


def _overlays(run: Overview, box: Box, axis: int) -> dict[str, np.ndarray]:
    """An RGB picture of each layer in `box`, which is one voxel thick along `axis`."""
    # A layer from an earlier spec may be of another box.
    layers = {
        k: layer for k, layer in run.layers.items() if covers(layer, box, run.main.resolution)
    }

    def plane(name: str) -> np.ndarray:
        return read_nearest(layers[name], box, run.main.resolution).take(0, axis - 3)

    def probabilities(name: str, channels: slice) -> np.ndarray:
        values = np.moveaxis(plane(name)[channels], 0, -1)
        return np.asarray(values / (255 if values.dtype == np.uint8 else 1))

    pictures, base = {}, np.zeros((*np.delete(box.shape, axis), 3))
    if run.image in layers:
        pictures["Image"] = base = drawing.grey(plane(run.image))
    if "affinities" in layers and layers["affinities"].channels >= 3:
        pictures["Affinities"] = probabilities("affinities", slice(3))
    if "semantic" in layers and layers["semantic"].channels > 1:
        pictures["Axon red, dendrite green, glia blue"] = probabilities("semantic", slice(1, 4))
    for name, strength in (("segmentation", 0.45), ("clefts", 0.75), ("components", 0.6)):
        if name in layers:
            strength = strength if run.image in layers else 1
            pictures[name.capitalize()] = drawing.tinted(base, plane(name), strength)
    for name in (name for name in layers if name not in LAYERS and layers[name].channels == 1):
        if layers[name].labels:
            pictures[name.capitalize()] = drawing.tinted(base, plane(name), 0.6)
        else:
            pictures[name.capitalize()] = drawing.grey(plane(name))
    return pictures


def largest_cells(run: Overview) -> tuple[bytes, bool] | None:
    """A PNG of the largest cells in 3D, and whether it shows the whole volume.

    It does if some scale of the segmentation is small enough. Otherwise it shows the middle.
    """
    if run.census is None or not len(run.census[0]["id"]):
        return None
    scales = Layer.open_scales(run.layers["segmentation"].store.url)
    fitting = [scale for scale in scales if scale.bounds.size <= np.prod(_SOLID)]
    layer = fitting[0] if fitting else scales[-1]
    middle = Box.around(layer.bounds.middle, _SOLID)
    box = layer.bounds if fitting else middle & layer.bounds
    if fitting:
        cells = run.census[0]["id"][:_CELLS]
    else:
        labels, ids = layer.read_labels(box)
        cells = ids[1:][np.argsort(-np.bincount(labels.ravel())[1:])[:_CELLS]]
    ids, numbers = np.union1d(np.uint64(0), cells), np.zeros(box.shape, np.uint8)
    for part in Grid(box, (32, 512, 512)):
        labels, present = layer.read_labels(part)
        numbers[part.within(box)] = (np.searchsorted(ids, present) * np.isin(present, ids))[labels]
    return image_png(drawing.solid(numbers, ids, layer.resolution, 760)), bool(fitting)
