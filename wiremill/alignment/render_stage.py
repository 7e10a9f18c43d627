"""Write sections as layers, resampled once from their source."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from wiremill.alignment.inspection import spans
from wiremill.alignment.sections import LayerSections, TileSections, frame_of
from wiremill.alignment.stored import STITCHING, read_alignment, read_record
from wiremill.engine.stage import Stage, Table, Wave
from wiremill.volumes.box import Box, Resolution
from wiremill.volumes.grid import Grid
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store

_STORAGE_SIDE = 512  # chunks are one section deep, so they are wider than other layers'


@dataclass(frozen=True)
class Rendering(Stage):
    """0 is where there are no data: in unsigned layers, a pixel that has any is at least 1."""

    slots: ClassVar = {"render": "cpu"}

    source: TileSections | LayerSections
    alignment: Table | None
    box: Box
    resolution: Resolution

    @cached_property
    def grid(self) -> Grid:
        side = 4096 if self.source.depth == 1 else 1024
        return Grid(self.box, (self.source.depth, side, side))

    def layers(self) -> list[Layer]:
        layers = []
        for channel, dtype in self.source.channels().items():
            store = self.output / "_".join(filter(None, (self.name, channel)))
            layer = Layer.new(store, self.grid, self.resolution, dtype)
            flat = Grid(self.box, (1, _STORAGE_SIDE, _STORAGE_SIDE))
            layers.append(replace(layer, grid=flat) if self.source.depth == 1 else layer)
        return layers

    def owned(self) -> tuple[str, ...]:
        return tuple(Store.holding(layer.store.url)[1] for layer in self.layers())

    def waves(self) -> list[Wave]:
        per_voxel = 10 + 40 / self.source.depth
        return [Wave.over("render", self.grid, self.render, per_voxel, 60 * len(self.layers()))]

    def render(self, index: int) -> None:
        from wiremill.alignment.picture import Window, compose

        box = self.grid.box(index)
        window = Window(np.array(box.start[:0:-1], float), box.shape[1:])
        places = (
            read_alignment(self.alignment.store.url, self.alignment.digest)
            if self.alignment
            else {}
        )
        numbers = range(box.start[0], box.stop[0])
        back = {z: places.get(z, frame_of(box)).inverse for z in numbers}
        lattices = {z: window.lattice(back[z]) for z in numbers}
        extents = {z: np.stack([own.min((0, 1)), own.max((0, 1))]) for z, own in lattices.items()}
        for channel, layer in zip(self.source.channels(), self.layers(), strict=True):
            voxels = np.empty(box.shape, layer.dtype)
            each = zip(voxels, self.source.pictures(extents, channel), back.values(), strict=True)
            for plane, pictures, through in each:
                plane[:] = _stored(compose(pictures, window, through), voxels.dtype)
            layer.write(box, voxels)


def _stored(pixels: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if dtype.kind != "f":
        limits = np.iinfo(dtype)
        pixels = np.rint(pixels).clip(limits.min or 1, limits.max)
    return np.nan_to_num(pixels, copy=False)


class Stitched(Rendering):
    """While the canvas stays, a section whose tiles are as they were is not rendered again."""

    name = "stitched"
    outputs = ("stitched",)

    def lineage(self) -> str:
        assert isinstance(self.source, TileSections)
        facts = self.box.start[1:], self.box.stop[1:], self.resolution, self.source.channels()
        return self.digest_of([self.source.lineage, facts])

    def render(self, index: int) -> None:
        box = self.grid.box(index)
        name, stamp = "_".join(map(str, box.start)), self.source.stamp(box.start[0])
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


class Aligned(Rendering):
    name = "aligned"
    outputs = ("aligned",)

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
