"""Coarser scales of a run's layers, for viewing."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar

from wiremill.engine.stage import Feed, Stage, Wave
from wiremill.shapes.shapes_stage import Unedited
from wiremill.volumes import pyramid
from wiremill.volumes.attachments import attach_scales
from wiremill.volumes.box import Box
from wiremill.volumes.grid import Grid
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store

_SECONDS_A_VOXEL = 5e-8
_SHARDS_UNDER, _CHUNKS_UNDER = 4, 32  # the files of the finer scale under a task's box


@dataclass(frozen=True, kw_only=True)
class Pyramids(Stage):
    """Make coarser scales of the layers, for viewing.

    `sources` are the run's own layers, and `image` is a given one that is copied in first.
    """

    name = "pyramids"
    outputs = ("image",)
    slots: ClassVar = {f"scale_{level}": "cpu" for level in range(pyramid.MAX_LEVELS + 1)}

    sources: tuple[Feed, ...]
    image: Feed | None
    unedited: Unedited | None = None

    @cached_property
    def pyramids(self) -> list[list[Layer]]:
        """The scales of each layer, from the finest on."""
        bases = [*self.layers(), *(feed.layer for feed in self.sources)]
        return [[base, *pyramid.coarser_scales(base)] for base in bases]

    def layers(self) -> list[Layer]:
        if not self.image:
            return []
        grid, layer = pyramid.tasks(self.image.box, self.output), self.image.layer
        return [Layer.new(self.output / "image", grid, layer.resolution, layer.dtype)]

    def feed(self, layer: Layer) -> Feed:
        assert self.image
        return replace(super().feed(layer), copy_of=self.image.content)

    def owned(self) -> tuple[str, ...]:
        scales = (scale for scales in self.pyramids[bool(self.image) :] for scale in scales[1:])
        names = (
            scale.store.url.removeprefix(f"{self.output.url}/") + f"/{scale.key}"
            for scale in scales
        )
        return (*self.outputs[: bool(self.image)], *names)

    def storage(self) -> float:
        return super().storage() + sum(x.storage for scales in self.pyramids for x in scales[1:])

    def count_files(self) -> int:
        coarser = (scale for scales in self.pyramids for scale in scales[1:])
        return super().count_files() + sum(len(scale.files) for scale in coarser)

    def create(self) -> None:
        super().create()
        for base, *coarser in self.pyramids:
            attach_scales(base.store, [scale.scale() for scale in coarser])

    def waves(self) -> list[Wave]:
        levels = range(not self.image, max(map(len, self.pyramids)))
        tasks = {level: self._tasks(level) for level in levels}
        return [
            Wave(
                f"scale_{level}",
                sum(len(grid) for grid, _ in grids),
                partial(self.fill, level),
                9e8,
                _SECONDS_A_VOXEL * grids[0][0].box(0).size,
                writes=0,
                reads=_SHARDS_UNDER if self.output.sharded else _CHUNKS_UNDER,
            )
            for level, grids in tasks.items()
        ]

    def fill(self, level: int, index: int) -> None:
        for grid, scales in self._tasks(level):
            if index < len(grid):
                box = grid.box(index)
                if self.image and not level:
                    scales[0].write(box, self.image.layer.read(box))
                else:
                    self._downsample(scales[level - 1], scales[level], box)
                return
            index -= len(grid)

    def _downsample(self, fine: Layer, coarse: Layer, box: Box) -> None:
        if self.unedited:
            url = (self.unedited.run / Store.holding(fine.store.url)[1]).url
            before = [Layer.open(url, resolution=scale.resolution) for scale in (fine, coarse)]
            if fine.stores_the_same(before[0], pyramid.source_of(fine, box)):
                coarse.copy_from(before[1], box)
                return
        fine = fine.fetched(pyramid.source_of(fine, box))
        with coarse.writing() as layer:
            for piece in pyramid.pieces(coarse, box):
                layer.write(piece, pyramid.downsample(fine, piece))

    def _tasks(self, level: int) -> list[tuple[Grid, list[Layer]]]:
        """The chunks of each layer that has this level to fill. Level 0 is the image's copy."""
        reaching = [
            scales for scales in self.pyramids[: None if level else 1] if level < len(scales)
        ]
        return [
            (pyramid.tasks(scales[level].bounds, scales[0].store), scales) for scales in reaching
        ]
