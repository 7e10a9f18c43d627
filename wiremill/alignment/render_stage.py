"""Write sections as layers, resampled once from their source."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from wiremill.alignment.inspection_stage import spans
from wiremill.alignment.sections import LayerSections, TileSections, frame_of
from wiremill.alignment.stored import DEFECTS, ROUGH, STITCHING, read_alignment, read_record
from wiremill.alignment.transforms import extent_of
from wiremill.engine.stage import Feed, Stage, Table, Wave
from wiremill.volumes.box import Box, Resolution
from wiremill.volumes.grid import Grid
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store

if TYPE_CHECKING:
    from wiremill.alignment.placement import Fields

_STORAGE_SIDE = 512  # chunks are one section deep, so they are wider than other layers'
_FLAT_SHARD, _DEEP_SHARD = 4, 32  # sections; the format allows no wide shard of a single one


@dataclass(frozen=True, kw_only=True)
class Rendering(Stage):
    """A stage that resamples `source` through an `alignment` into a layer for each channel.

    `box` and `resolution` are the layers', whose voxels are `factor` full-size pixels wide. 0 is
    where there are no data: in unsigned layers, a pixel that has any is at least 1.
    """

    slots: ClassVar = {"render": "cpu"}

    source: TileSections | LayerSections
    alignment: Table | None
    box: Box
    resolution: Resolution
    factor: int = 1

    @cached_property
    def grid(self) -> Grid:
        side = max((4096 if self.source.depth == 1 else 1024) // self.factor, _STORAGE_SIDE)
        depth = self.source.depth
        if self.output.sharded:
            depth = _FLAT_SHARD if depth == 1 else _DEEP_SHARD
        return Grid(self.box, (depth, side, side))

    def channels(self) -> dict[str, str]:
        return self.source.channels()

    def layers(self) -> list[Layer]:
        layers = []
        for channel, dtype in self.channels().items():
            store = self.output / "_".join(filter(None, (self.outputs[0], channel)))
            layer = Layer.new(store, self.grid, self.resolution, dtype)
            flat = self.grid.chunk[0] == 1
            layers.append(layer.in_chunks((1, _STORAGE_SIDE, _STORAGE_SIDE)) if flat else layer)
        return layers

    def owned(self) -> tuple[str, ...]:
        return tuple(Store.holding(layer.store.url)[1] for layer in self.layers())

    def waves(self) -> list[Wave]:
        per_voxel = (10 + 80 / self.grid.chunk[0]) * self.factor**2
        wave = Wave.over("render", self.grid, self.render, per_voxel, 100 * len(self.layers()))
        return [replace(wave, writes=0)]

    def render(self, index: int) -> None:
        box = self.grid.box(index)
        for channel, layer in zip(self.channels(), self.layers(), strict=True):
            voxels = np.empty(box.shape, layer.dtype)
            for plane, pixels in zip(voxels, self.sections(box, channel), strict=True):
                plane[:] = _stored(pixels, voxels.dtype)
            layer.write(box, voxels)

    def fields(self) -> tuple[Fields | None, float]:
        """The fine alignment, and the most that it moves anything."""
        return None, 0

    def sections(self, box: Box, channel: str) -> Iterator[np.ndarray]:
        """The (y, x) sections of `box`, with NaN where there are no data."""
        from wiremill.alignment.placement import Placement
        from wiremill.alignment.resampling import compose

        views, extents, (fields, reach) = [], {}, self.fields()
        for z in range(box.start[0], box.stop[0]):
            place = Placement(z, frame_of(self.source.box), np.zeros((0, 4)), None)
            if self.alignment:
                stored = self.alignment.store.url, self.alignment.digest
                place = Placement.read(*stored, z, fields)
            window, bend = place.bend(box, self.factor, reach)
            extents[z] = extent_of(window.lattice(place.rough.inverse))
            views.append((window, place.rough.inverse, bend))
        for pictures, view in zip(self.source.pictures(extents, channel), views, strict=True):
            yield compose(pictures, *view)


def _stored(pixels: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if dtype.kind != "f":
        limits = np.iinfo(dtype)
        pixels = np.rint(pixels).clip(limits.min or 1, limits.max)
    return np.nan_to_num(pixels, copy=False)


def _layout(layer: Layer) -> tuple[object, ...]:
    """What must stay for a layer to take more sections. Shards get other names whenever the number
    of sections passes a power of two."""
    bounds, sharding = layer.bounds, layer.sharding
    names = (bounds.start[0], sharding.info()) if sharding else ()
    return bounds.start[1:], bounds.stop[1:], layer.key, layer.dtype, layer.grid.chunk, names


class Stitched(Rendering):
    """Render each section from its stitched tiles.

    While the canvas stays, a section whose tiles are as they were is not rendered again.
    """

    name = "stitched"
    outputs = ("stitched",)

    def extends(self, facts: Mapping[str, Any]) -> bool:
        """The stored layers must differ in their sections alone, and keep their files' names."""
        layers = self.layers()
        stored = [Layer.open(layer.store.url) for layer in layers if layer.store.get("info")]
        return list(map(_layout, stored)) == list(map(_layout, layers))

    def render(self, index: int) -> None:
        box = self.grid.box(index)
        name = "_".join(map(str, box.start))
        stamp = " ".join(map(self.source.stamp, range(box.start[0], box.stop[0])))
        earlier = (self.kept.get(name) or b"").decode().split(":")
        # Under the same fingerprint, a task is run again because what it wrote is damaged.
        if earlier[:-1] != [stamp] or earlier[-1] == self.fingerprint:
            self.kept.delete(name)
            super().render(index)
        self.kept.put(name, f"{stamp}:{self.fingerprint}".encode())

    def notes(self) -> list[str]:
        assert isinstance(self.source, TileSections)
        low, high = frame_of(self.box).domain
        return [
            f"section {row['z']} reaches beyond the canvas; widen stitch.margin"
            for row in read_record(self.output, STITCHING)["sections"]
            if self.source.whole
            and (np.less(row["extent"][0], low - 1) | np.greater(row["extent"][1], high + 1)).any()
        ]


class Rough(Rendering):
    """Render a small, roughly aligned image to align finely."""

    name = "rough"
    outputs = (ROUGH,)
    serves = "aligned"

    def channels(self) -> dict[str, str]:
        return {"": self.source.channels()[""]}


class GivenDefects(Rendering):
    """Move the given mask of defects onto the rough alignment."""

    name = "given_defects"
    outputs = (DEFECTS,)
    serves = "aligned"

    def sections(self, box: Box, channel: str) -> Iterator[np.ndarray]:
        return (np.where(mask > 64, 255, np.nan) for mask in super().sections(box, channel))


@dataclass(frozen=True, kw_only=True)
class Aligned(Rendering):
    """Render the aligned image.

    `reach` is the most that `field` moves anything, in full-size pixels. `composite` is how many
    sections away a pixel without data may take its value from.
    """

    name = "aligned"
    outputs = ("aligned",)

    field: Feed | None = None
    reach: float = 0
    composite: int = 0

    def makes(self) -> dict[str, str]:
        return super().makes() | {"image": self.fingerprint}

    def fields(self) -> tuple[Fields | None, float]:
        from wiremill.alignment.placement import Fields

        field = self.field
        return Fields.beside(field.layer, self.resolution[2]) if field else None, self.reach

    def sections(self, box: Box, channel: str) -> Iterator[np.ndarray]:
        steps = [step for away in range(1, self.composite + 1) for step in (away, -away)]
        for z, pixels in enumerate(super().sections(box, channel), box.start[0]):
            for step in steps:
                beside = Box.at((z + step, *box.start[1:]), (1, *box.shape[1:]))
                if beside in self.box and np.isnan(pixels).any():
                    neighbour = next(super().sections(beside, channel))
                    np.copyto(pixels, neighbour, where=np.isnan(pixels))
            yield pixels

    def notes(self) -> list[str]:
        assert self.alignment
        (low, high), cut = frame_of(self.box).domain, {}
        for z, place in read_alignment(self.alignment.store.url, self.alignment.digest).items():
            points = place(place.grid(21)[::2])
            outside = np.maximum(low - points, points - high).max(1)
            if (outside > place.size.max() / 40).mean() > 0.05:
                cut[z] = outside.max()
        if not cut:
            return []
        advice = f"{max(cut.values()):.0f} more of align.margin would keep them whole"
        return [f"alignment moves part of these sections off the canvas: {spans([*cut])}; {advice}"]
