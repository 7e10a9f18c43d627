"""Where a run puts a section: its rough transform, then its crack points, then its field."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from wiremill.alignment.fine.displacement_field import Field
from wiremill.alignment.rough.crack_points import piecewise_affine
from wiremill.alignment.stored import read_alignment, read_pairs
from wiremill.alignment.transforms import Chain, extent_of, pixel_domain
from wiremill.alignment.window import Map, Window, coarsened
from wiremill.volumes.box import Box, triple
from wiremill.volumes.layer import Layer

_BLOCK = 4096  # pixels; points are mapped by blocks, so that little of the field is held


@dataclass(frozen=True)
class Fields:
    """The layer of displacement fields: x and y shifts from the rough frame to the aligned one.

    Shifts are in full-size pixels, and a voxel is `step` of those wide.
    """

    layer: Layer
    step: int

    @classmethod
    def beside(cls, layer: Layer, pixel: float) -> "Fields":
        return cls(layer, round(layer.resolution[2] / pixel))

    def read(self, z: int, extent: np.ndarray) -> Field:
        """The part of section `z`'s field that covers an extent, or that is nearest to it."""
        bounds = self.layer.bounds
        limits = bounds.start[1:], np.subtract(bounds.stop[1:], 1)
        low, high = (np.floor(extent[:, ::-1] / self.step) + np.array([[-1], [1]])).clip(*limits)
        depth = self.layer.grid.chunk[0]
        first = z - (z - bounds.start[0]) % depth
        last = max(min(first + depth, bounds.stop[0]), z + 1)
        slab = Box(triple([first, *low]), triple([last, *(high + 1)]))
        return Field(np.dstack([*self._read_slab(slab)[:, z - first]]), Window.of(slab, self.step))

    @cached_property
    def _read_slab(self) -> Callable[[Box], np.ndarray]:
        """A sharded field's chunks are several sections deep, and those are asked for in turn."""
        return lru_cache(maxsize=1)(self.layer.read)


@dataclass(frozen=True, eq=False)
class Placement:
    """The map of section `z`'s (n, 2) points to the aligned frame. `pairs` are its crack points."""

    z: int
    rough: Chain
    pairs: np.ndarray
    fields: Fields | None

    @classmethod
    def read(cls, url: str, version: str, z: int, fields: Fields | None) -> "Placement":
        """The placement in the `alignment.json` at `url`. A section that it lacks stays put."""
        rough = read_alignment(url, version).get(z, Chain((), pixel_domain(1, 1)))
        return cls(z, rough, read_pairs(url, version).get(z, np.zeros((0, 4))), fields)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        points = self._closing_cracks()(self.rough(points))
        blocks = np.unique(points // _BLOCK, return_inverse=True, axis=0)[1].ravel()
        for block in np.unique(blocks):
            members = points[blocks == block]
            points[blocks == block] = self._field(extent_of(members))(members)
        return points

    def bend(self, box: Box, factor: int, reach: float) -> tuple[Window, np.ndarray | None]:
        """A window of the rough frame, and the (y, x, 2) column and row in it of `box`'s voxels.

        `box` is of the aligned frame, and a voxel is `factor` pixels wide. `reach` is the most that
        the field moves anything. Without a field or crack points, the window is the box itself.
        """
        window = Window.of(box, factor)
        if not (self.fields or len(self.pairs)):
            return window, None
        step = self.fields.step if self.fields else 2 * factor
        inner = coarsened(box, step // factor).grown((0, 8, 8), (0, 8, 8))
        ends = Window.of(inner, step).points(np.array([(0, 0), inner.shape[:0:-1]]))
        field = self._field(ends + np.array([[-reach], [reach]]))
        widest_crack = np.abs(self.pairs[:, 2:] - self.pairs[:, :2]).max(initial=0)
        moves = np.abs(field.shifts).max() + widest_crack
        room = 0, int(moves / step) + 1, int(moves / step) + 1
        forward = Field.of(self._closing_cracks(), Window.of(inner.grown(room, room), step)).then(
            field
        )
        places = forward.inverse(Window.of(inner, step))(window.grid())
        source = Window.over(extent_of(places) + factor * np.array([[-2], [3]]), factor)
        return source, source.pixels(places).astype(np.float32)

    def _closing_cracks(self) -> Map:
        return piecewise_affine(self.pairs, self.rough) if len(self.pairs) else np.array

    def _field(self, extent: np.ndarray) -> Field:
        if self.fields:
            return self.fields.read(self.z, extent)
        return Field(np.zeros((1, 1, 2), np.float32), Window.covering((1, 1)))
