"""An image with a place in a frame, which can be looked at through any window of that frame."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import cv2
import numpy as np

from wiremill.alignment.transforms import Chain
from wiremill.alignment.window import CELL, Map, Window

UNLIT = np.array([1.0, 0, 0, 0])  # a gain, an offset, and the offset's rise across x and y
_COARSE = 256  # about how many pixels a side the map of a tile's padding has
_BLACK = 4  # JPEG leaves up to this in padding
cv2.setNumThreads(1)  # tasks run side by side


class _Part(NamedTuple):
    """Where a picture is in a window, and for each pixel there: its x and y in the full-size
    image, how far it is from the image's edge, and how far from the padding, if there is any."""

    where: tuple[slice, ...]
    x: np.ndarray
    y: np.ndarray
    inside: np.ndarray
    clear: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Picture:
    """`place` is of the full-size image. A pixel here stands for `factor` by `factor` of those,
    from `place.domain`'s corner on. NaN is no data. `clearance` is a coarse map of the distance to
    the padding, in full-size pixels."""

    pixels: np.ndarray
    place: Chain
    factor: float = 1
    clearance: np.ndarray | None = None
    _halved: list[Picture] = field(default_factory=list)

    @classmethod
    def of_tile(cls, pixels: np.ndarray, place: Chain, factor: float = 1) -> Self:
        """Lens correction leaves padding: black that reaches a corner of the tile."""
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
        """The lowest and the highest corner of what it shows in the frame."""
        if self.clearance is None or not (shown := self.clearance > 0).any():
            return self.place.extent()
        spans = np.array([np.flatnonzero(shown.any(axis))[[0, -1]] + (0, 1) for axis in (0, 1)])
        domain = self.place.domain[0] + spans.T / shown.shape[::-1] * self.place.size
        return Chain(self.place.steps, domain).extent()

    def view(self, window: Window, through: Map | None = None) -> np.ndarray:
        """As float32. `through` leads from the window's frame to the picture's."""
        seen = np.full(window.shape, np.nan, np.float32)
        if part := self._part(window, window.lattice(through)):
            sound = part.inside > 0
            sound &= True if part.clear is None else part.clear > window.step
            values = self.reduced(window.step)._values(part, cv2.INTER_LINEAR)
            seen[part.where] = np.where(sound, values, np.nan)
        return seen

    def reduced(self, step: float) -> Picture:
        """Halved for as long as its pixels stay within `step`."""
        if step < 2 * self.factor or min(self.pixels.shape) < 2:
            return self
        if not self._halved:
            height, width = np.floor_divide(self.pixels.shape, 2)
            even = self.pixels[: 2 * height, : 2 * width]
            pixels = cv2.resize(even, (width, height), interpolation=cv2.INTER_AREA)
            self._halved.append(replace(self, pixels=pixels, factor=2 * self.factor, _halved=[]))
        return self._halved[0].reduced(step)

    def _part(
        self, window: Window, lattice: np.ndarray, bend: np.ndarray | None = None
    ) -> _Part | None:
        corner, (across, down) = self.place.domain[0], self.place.size.tolist()
        own = (self.place.inverse(lattice.reshape(-1, 2)) - corner).reshape(lattice.shape)
        cell = 2 * CELL * window.step * np.linalg.norm(self.place.back.matrix, 2)
        near = np.nonzero(((own > -cell) & (own < self.place.size + cell)).all(2))
        if not len(near[0]):
            return None
        spans = [(int(at.min()), int(at.max()) + 1) for at in near]
        ends = zip(spans, window.shape, strict=True)
        where = tuple(slice(a * CELL, min((b - 1) * CELL + 1, n)) for (a, b), n in ends)
        height, width = (span.stop - span.start for span in where)
        if min(height, width) < 1:
            return None
        coarse = own[tuple(slice(*span) for span in spans)].astype(np.float32)
        x, y = (_spread(coarse[..., axis], (width, height)) for axis in (0, 1))
        if bend is not None:
            own = bend - np.array([where[1].start, where[0].start], np.float32)
            covered = cv2.inRange(own, (0, 0), (width - 1, height - 1))
            left, top, columns, rows = cv2.boundingRect(covered)
            if not rows:
                return None
            where = np.s_[top : top + rows, left : left + columns]
            x, y = (_sampled(along, *cv2.split(own[where] + 0.5)) for along in (x, y))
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
    """Pictures, each under its lighting as in `UNLIT`, as one. NaN is where there is none.

    Where they overlap, the one in which a pixel lies deepest prevails, with a narrow blend.
    With `bend`, the result has that array's pixels, and it gives each one's x and y in the window.
    """
    shape = window.shape if bend is None else bend.shape[:2]
    lattice, (total, weights) = window.lattice(through), np.zeros((2, *shape), np.float32)
    interpolation = cv2.INTER_CUBIC if window.step == 1 else cv2.INTER_LINEAR
    for picture, lighting in pictures:
        if part := picture._part(window, lattice, bend):
            values, depth = picture.reduced(window.step)._values(part, interpolation), part.inside
            if part.clear is not None:
                depth = np.minimum(
                    depth, np.maximum(part.clear, np.float32(0.1) * (values > _BLACK))
                )
            weight = np.square(np.square(depth.clip(0)))
            gain, offset = lighting[:2].tolist()
            rise_x, rise_y = (lighting[2:] / picture.place.size).tolist()
            values = values * gain + (offset - sum(lighting[2:].tolist()) / 2)
            total[part.where] += weight * (values + part.x * rise_x + part.y * rise_y)
            weights[part.where] += weight
    return np.divide(total, weights, out=np.full_like(total, np.nan), where=weights > 0)


def without_black(pixels: np.ndarray) -> np.ndarray:
    """As float32, with NaN where the image is 0 over more than a dark speck."""
    black = cv2.morphologyEx((pixels == 0).view(np.uint8), cv2.MORPH_OPEN, np.ones((9, 9)))
    return np.where(black, np.nan, pixels.astype(np.float32))


def _spread(lattice: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    flags, edge = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP, cv2.BORDER_REPLICATE
    return np.asarray(cv2.warpAffine(lattice, np.eye(2, 3) / CELL, size, None, flags, edge))


def _sampled(
    image: np.ndarray, x: np.ndarray, y: np.ndarray, interpolation: int = cv2.INTER_LINEAR
) -> np.ndarray:
    """`x` and `y` count pixels from the image's outer corner."""
    return np.asarray(cv2.remap(image, x - 0.5, y - 0.5, interpolation, None, cv2.BORDER_REPLICATE))
