"""Small pictures of whole sections."""

from collections.abc import Iterator

import cv2
import numpy as np

from wiremill.alignment.resampling import Picture
from wiremill.alignment.settings import THUMBNAIL_BLOCK
from wiremill.alignment.stitching.stitch_section import THUMBNAIL
from wiremill.alignment.transforms import Chain, pixel_domain
from wiremill.alignment.window import power_of_two
from wiremill.engine.stage import Feed
from wiremill.volumes.box import Box
from wiremill.volumes.grid import Grid
from wiremill.volumes.rows import Rows


def as_picture(stored: Rows) -> Picture | None:
    """A stored thumbnail in its section's frame, or None if it is blank.

    It has (y, x) `pixels`, and a `layout`: the first one's x and y, and their step.
    """
    pixels, (x, y, step) = stored["pixels"], stored["layout"]
    seen = np.isfinite(pixels)
    if not seen.any() or np.ptp(pixels[seen]) <= 1e-4 * np.abs(pixels[seen]).max():
        return None
    rows, columns = (np.flatnonzero(seen.any(axis))[[0, -1]] for axis in (1, 0))
    pixels = pixels[rows[0] : rows[1] + 1, columns[0] : columns[1] + 1]
    height, width = pixels.shape
    domain = (x, y) + step * pixel_domain(width, height, (columns[0], rows[0]))
    return Picture(pixels, Chain((), domain), float(step))


def shrink(image: Feed, slab: Box) -> Iterator[Rows]:
    """The thumbnails of the sections in `slab`, read by blocks. Wide black is no data."""
    factor = power_of_two(max(slab.shape[1:]) / THUMBNAIL)
    small = np.zeros((slab.shape[0], *np.maximum(np.floor_divide(slab.shape[1:], factor), 1)), "f4")
    whole = Box.at(slab.start, np.multiply(small.shape, (1, factor, factor))) & slab
    side = max(factor, THUMBNAIL_BLOCK)
    for box in Grid(whole, (slab.shape[0], side, side)):
        _, rows, columns = (
            slice(s.start // factor, -(-s.stop // factor)) for s in box.within(slab)
        )
        for plane, section in zip(small[:, rows, columns], image.layer.read(box), strict=True):
            size = plane.shape[::-1]
            plane[:] = cv2.resize(section.astype("f4"), size, interpolation=cv2.INTER_AREA)
    layout = np.array([*np.add(slab.start[:0:-1], (factor - 1) / 2), factor])
    for pixels in small:
        black = cv2.erode((pixels == 0).view(np.uint8), np.ones((3, 3), np.uint8))
        pixels[cv2.dilate(black, np.ones((7, 7), np.uint8)) > 0] = np.nan
        yield {"pixels": pixels, "layout": layout}
