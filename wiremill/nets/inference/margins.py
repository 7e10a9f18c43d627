"""Where an image holds no tissue, as in the margin that another tool's alignment left."""

import numpy as np

from wiremill.engine.stage import Feed
from wiremill.nets.inference.masked_image import read_mask
from wiremill.volumes.box import Box

_SIDE = 33  # pixels; tissue is never of one value over such a square, even where it is saturated
_STRIDE = 8  # so that every such square has a block of 4 by 4 samples
_BRIDGED = 3  # sections; the nets have learnt to carry cells across so many missing ones


def missing(image: Feed, input_mask: Feed | None, box: Box) -> np.ndarray:
    """Which voxels of `box` a net must take as not imaged."""
    masked = read_mask(input_mask, box, image.layer)
    return masked | _empty(image, box) if image.with_margins else masked


def background(image: Feed, output_mask: Feed | None, box: Box) -> np.ndarray:
    """Which voxels of `box` belong to no cell: empty ones, unless they lie between tissue."""
    masked = read_mask(output_mask, box, image.layer)
    if not image.with_margins:
        return masked
    deep = box.grown((_BRIDGED, 0, 0), (_BRIDGED, 0, 0))
    empty, inside = np.ones(deep.shape, bool), deep & image.box
    empty[inside.within(deep)] = _empty(image, inside)
    runs = np.asarray(np.lib.stride_tricks.sliding_window_view(empty, _BRIDGED + 1, 0).all(-1))
    return masked | runs[:-_BRIDGED] | runs[_BRIDGED:]


def _empty(image: Feed, box: Box) -> np.ndarray:
    """The voxels of `box` that lie in a square of one value, which may reach out of the image."""
    import cv2

    halo = (0, _SIDE - 1, _SIDE - 1)
    wide = box.grown(halo, halo)
    inside, found = wide & image.box, np.zeros(box.shape, bool)
    pads = np.abs(np.subtract([wide.start, wide.stop], [inside.start, inside.stop])).T[1:]
    square = np.ones((_SIDE, _SIDE), np.uint8)
    imaged = np.pad(np.ones(inside.shape[1:], np.float32), pads)
    telling = cv2.boxFilter(imaged, -1, square.shape, normalize=False) >= _SIDE  # not at a corner
    for empty, section in zip(found, image.layer.read(inside), strict=True):
        pixels = np.pad(section, pads, "edge").astype(np.float32)
        if _flat(pixels[::_STRIDE, ::_STRIDE], square[:4, :4]).any():
            empty[...] = cv2.dilate(_flat(pixels, square) * telling, square)[box.within(wide)[1:]]
    return found


def _flat(pixels: np.ndarray, square: np.ndarray) -> np.ndarray:
    """A uint8 mask of the middle of each `square` within `pixels` that holds one value."""
    import cv2

    highest = cv2.dilate(pixels, square, borderValue=np.inf)
    return (highest == cv2.erode(pixels, square)).view(np.uint8)
