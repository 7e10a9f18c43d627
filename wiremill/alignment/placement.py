"""Where a run puts a section: its rough transform, then its crack points, then its field."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from wiremill.alignment.fine.displacement_field import Field
from wiremill.alignment.rough.crack_points import piecewise_affine
from wiremill.alignment.stored import read_alignment, read_pairs
from wiremill.alignment.transforms import Chain, pixel_domain
from wiremill.alignment.window import Map, Window, coarsened
from wiremill.volumes.box import Box, triple
from wiremill.volumes.layer import Layer

_BLOCK = 4096  # pixels; points are mapped by blocks, so that little of the field is held


@dataclass(frozen=True)
class Fields:
    """A layer of x and y shifts in pixels, from the rough frame to the aligned one."""

    layer: Layer
    step: int

    @classmethod
    def beside(cls, layer: Layer, pixel: float) -> "Fields":
        return cls(layer, round(layer.resolution[2] / pixel))

    def read(self, z: int, extent: np.ndarray) -> Field:
        """The part that covers an extent of pixels, or that is nearest to it."""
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
    z: int
    rough: Chain
    pairs: np.ndarray
    fields: Fields | None

    @classmethod
    def read(cls, url: str, version: str, z: int, fields: Fields | None) -> "Placement":
        """From `alignment.json`. A section that it lacks stays where it is."""
        rough = read_alignment(url, version).get(z, Chain((), pixel_domain(1, 1)))
        return cls(z, rough, read_pairs(url, version).get(z, np.zeros((0, 4))), fields)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        points = self._mended()(self.rough(points))
        blocks = np.unique(points // _BLOCK, return_inverse=True, axis=0)[1].ravel()
        for own in (blocks == block for block in np.unique(blocks)):
            points[own] = self._field(np.stack([points[own].min(0), points[own].max(0)]))(
                points[own]
            )
        return points

    def bend(self, box: Box, factor: int, reach: float) -> tuple[Window, np.ndarray | None]:
        """For the voxels of `box`, a window of the rough frame and each voxel's place in it.

        A voxel is `factor` pixels wide, and `reach` is the most that the field moves anything.
        """
        window = Window.of(box, factor)
        if not (self.fields or len(self.pairs)):
            return window, None
        step = self.fields.step if self.fields else 2 * factor
        inner = coarsened(box, step // factor).grown((0, 8, 8), (0, 8, 8))
        ends = Window.of(inner, step).points(np.array([(0, 0), inner.shape[:0:-1]]))
        field = self._field(ends + np.array([[-reach], [reach]]))
        moves = np.abs(field.shifts).max() + np.abs(self.pairs[:, 2:] - self.pairs[:, :2]).max(
            initial=0
        )
        room = 0, int(moves / step) + 1, int(moves / step) + 1
        forward = Field.of(self._mended(), Window.of(inner.grown(room, room), step)).then(field)
        places = forward.inverse(Window.of(inner, step))(window.grid())
        extent = np.stack([places.min((0, 1)) - 2 * factor, places.max((0, 1)) + 3 * factor])
        source = Window.over(extent, factor)
        return source, source.pixels(places).astype(np.float32)

    def _mended(self) -> Map:
        return piecewise_affine(self.pairs, self.rough) if len(self.pairs) else np.array

    def _field(self, extent: np.ndarray) -> Field:
        if self.fields:
            return self.fields.read(self.z, extent)
        return Field(np.zeros((1, 1, 2), np.float32), Window.covering((1, 1)))
