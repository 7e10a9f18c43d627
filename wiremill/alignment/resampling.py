"""Resampling of placed images: one through any window of its frame, or several blended."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import cv2
import numpy as np

from wiremill.alignment.tiles.mipmaps import downsampled
from wiremill.alignment.transforms import Chain
from wiremill.alignment.window import CELL, Map, Window

UNLIT = np.array([1.0, 0, 0, 0])  # a gain, an offset, and the offset's rise across x and y
_COARSE = 256  # about how many pixels a side the map of a tile's padding has
_BLACK = 4  # JPEG leaves up to this in padding
cv2.setNumThreads(1)  # tasks run side by side


class _Part(NamedTuple):
    """The part of a window that a picture covers.

    `where` is its rows and columns. The rest are (row, column), in full-size pixels: the `x` and
    `y` from the image's outer corner, and how far `inside` its edge and `clear` of padding that is.
    """

    where: tuple[slice, ...]
    x: np.ndarray
    y: np.ndarray
    inside: np.ndarray
    clear: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Picture:
    """A (y, x) image, with NaN for no data, that `place` puts into a frame.

    `place` maps full-size pixels. Each of `pixels` stands for `factor` by `factor` of those, from
    the corner of `place.domain` on. `clearance` is a coarse map of the distance to any padding.
    """

    pixels: np.ndarray
    place: Chain
    factor: float = 1
    clearance: np.ndarray | None = None

    @classmethod
    def of_tile(cls, pixels: np.ndarray, place: Chain, factor: float = 1) -> Self:
        """A tile without the padding that lens correction leaves: black that reaches a corner."""
        corners = np.s_[:: max(len(pixels) - 1, 1), :: max(pixels.shape[1] - 1, 1)]
        if pixels[corners].all():
            return cls(pixels, place, factor)
        step = max(min(pixels.shape) // _COARSE, 1)
        size = pixels.shape[1] // step, len(pixels) // step
        black = cv2.resize(pixels, size, interpolation=cv2.INTER_NEAREST_EXACT) <= _BLACK
        patches = cv2.connectedComponents(black.view(np.uint8), connectivity=4)[1]
        padding = np.isin(patches, patches[:: max(size[1] - 1, 1), :: max(size[0] - 1, 1)]) & black
        if padding.mean() < 0.002:
            return cls(pixels, place, factor)
        away = cv2.distanceTransform((~padding).view(np.uint8), cv2.DIST_L2, 3)
        return cls(pixels, place, factor, (away - 1.5) * np.float32(step * factor))

    @cached_property
    def extent(self) -> np.ndarray:
        """The extent in the frame of what the picture shows, padding aside."""
        if self.clearance is None or not (shown := self.clearance > 0).any():
            return self.place.extent()
        spans = np.array([np.flatnonzero(shown.any(axis))[[0, -1]] + (0, 1) for axis in (0, 1)])
        domain = self.place.domain[0] + spans.T / shown.shape[::-1] * self.place.size
        return Chain(self.place.steps, domain).extent()

    def view(self, window: Window, through: Map | None = None) -> np.ndarray:
        """The (y, x) float32 values at a window's points, which `through` maps to the frame."""
        seen = np.full(window.shape, np.nan, np.float32)
        if part := self._part(window, window.lattice(through)):
            sound = part.inside > 0
            sound &= True if part.clear is None else part.clear > window.step
            values = self.reduced(window.step)._values(part, cv2.INTER_LINEAR)
            seen[part.where] = np.where(sound, values, np.nan)
        return seen

    def reduced(self, step: float) -> Picture:
        """The picture, halved for as long as its pixels are no larger than `step`."""
        if step < 2 * self.factor or min(self.pixels.shape) < 2:
            return self
        return self._halved.reduced(step)

    @cached_property
    def _halved(self) -> Picture:
        return replace(self, pixels=downsampled(self.pixels, 2), factor=2 * self.factor)

    def _part(
        self, window: Window, lattice: np.ndarray, bend: np.ndarray | None = None
    ) -> _Part | None:
        """The part of `window` that it covers, if any. `lattice` is the window's, in the frame."""
        corner, (across, down) = self.place.domain[0], self.place.size.tolist()
        in_image = (self.place.inverse(lattice.reshape(-1, 2)) - corner).reshape(lattice.shape)
        cell = 2 * CELL * window.step * np.linalg.norm(self.place.back.matrix, 2)
        near = np.nonzero(((in_image > -cell) & (in_image < self.place.size + cell)).all(2))
        if not len(near[0]):
            return None
        spans = [(int(at.min()), int(at.max()) + 1) for at in near]
        ends = zip(spans, window.shape, strict=True)
        where = tuple(slice(a * CELL, min((b - 1) * CELL + 1, n)) for (a, b), n in ends)
        height, width = (span.stop - span.start for span in where)
        if min(height, width) < 1:
            return None
        coarse = in_image[tuple(slice(*span) for span in spans)].astype(np.float32)
        x, y = (_spread(coarse[..., axis], (width, height)) for axis in (0, 1))
        if bend is not None:
            in_part = bend - np.array([where[1].start, where[0].start], np.float32)
            covered = cv2.inRange(in_part, (0, 0), (width - 1, height - 1))
            left, top, columns, rows = cv2.boundingRect(covered)
            if not rows:
                return None
            where = np.s_[top : top + rows, left : left + columns]
            x, y = (_sampled(along, *cv2.split(in_part[where] + 0.5)) for along in (x, y))
            x[covered[where] == 0] = -1
        inside, clear = np.minimum(np.minimum(x, across - x), np.minimum(y, down - y)), None
        if self.clearance is not None:
            rows, columns = self.clearance.shape
            clear = _sampled(self.clearance, x * (columns / across), y * (rows / down))
        return _Part(where, x, y, inside, clear)

    def _values(self, part: _Part, interpolation: int) -> np.ndarray:
        x, y = (along / float(self.factor) for along in (part.x, part.y))
        return _sampled(self.pixels, x, y, interpolation).astype(np.float32, copy=False)


def compose(
    pictures: Iterable[tuple[Picture, np.ndarray]],
    window: Window,
    through: Map | None = None,
    bend: np.ndarray | None = None,
) -> np.ndarray:
    """Blend pictures, each with a lighting like `UNLIT`, into a (y, x) image of `window`.

    `through` maps the window's frame to the pictures'. Where they overlap, the one in which a pixel
    lies deepest prevails; where there is none, it is NaN. With a (y, x, 2) `bend`, the result has
    that array's pixels, and it gives each one's column and row in the window.
    """
    shape = window.shape if bend is None else bend.shape[:2]
    lattice, (total, weights) = window.lattice(through), np.zeros((2, *shape), np.float32)
    interpolation = cv2.INTER_CUBIC if window.step == 1 else cv2.INTER_LINEAR
    for picture, lighting in pictures:
        if part := picture._part(window, lattice, bend):
            values, depth = picture.reduced(window.step)._values(part, interpolation), part.inside
            if part.clear is not None:
                not_black = np.float32(0.1) * (values > _BLACK)
                depth = np.minimum(depth, np.maximum(part.clear, not_black))
            weight = np.square(np.square(depth.clip(0)))
            gain, offset = lighting[:2].tolist()
            rise_x, rise_y = (lighting[2:] / picture.place.size).tolist()
            values = values * gain + (offset - sum(lighting[2:].tolist()) / 2)
            total[part.where] += weight * (values + part.x * rise_x + part.y * rise_y)
            weights[part.where] += weight
    return np.divide(total, weights, out=np.full_like(total, np.nan), where=weights > 0)


def without_black(pixels: np.ndarray) -> np.ndarray:
    """A (y, x) image as float32, with NaN where it is 0 over more than a dark speck."""
    black = cv2.morphologyEx((pixels == 0).view(np.uint8), cv2.MORPH_OPEN, np.ones((9, 9)))
    return np.where(black, np.nan, pixels.astype(np.float32))


def _spread(lattice: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    flags, edge = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP, cv2.BORDER_REPLICATE
    return np.asarray(cv2.warpAffine(lattice, np.eye(2, 3) / CELL, size, None, flags, edge))


def _sampled(
    image: np.ndarray, x: np.ndarray, y: np.ndarray, interpolation: int = cv2.INTER_LINEAR
) -> np.ndarray:
    """Interpolate `image` at `x` and `y`, which count pixels from its outer corner."""
    return np.asarray(cv2.remap(image, x - 0.5, y - 0.5, interpolation, None, cv2.BORDER_REPLICATE))
