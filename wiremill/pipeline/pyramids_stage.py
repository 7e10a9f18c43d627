"""Coarser scales of a run's layers, for viewing."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar

from wiremill.engine.settings import Settings
from wiremill.engine.stage import Feed, Stage, Wave
from wiremill.volumes import pyramid
from wiremill.volumes.attachments import attach_scale
from wiremill.volumes.grid import Grid
from wiremill.volumes.layer import Layer


class PyramidSettings(Settings):
    """Coarser scales of every layer that the run makes. An image of one scale is copied in."""


@dataclass(frozen=True)
class Pyramids(Stage):
    """`sources` are the run's own layers, and `image` is one to copy."""

    name = "pyramids"
    outputs = ("image",)
    slots: ClassVar = {f"scale_{level}": "cpu" for level in range(pyramid.MAX_LEVELS + 1)}

    sources: tuple[Feed, ...]
    image: Feed | None

    @cached_property
    def pyramids(self) -> list[list[Layer]]:
        bases = [*self.layers(), *(feed.layer for feed in self.sources)]
        return [[base, *pyramid.coarser_scales(base)] for base in bases]

    def layers(self) -> list[Layer]:
        if not self.image:
            return []
        grid, layer = pyramid.tasks(self.image.box), self.image.layer
        return [Layer.new(self.output / "image", grid, layer.resolution, layer.dtype)]

    def owned(self) -> tuple[str, ...]:
        scales = (scale for scales in self.pyramids[bool(self.image) :] for scale in scales[1:])
        names = (
            scale.store.url.removeprefix(f"{self.output.url}/") + f"/{scale.key}"
            for scale in scales
        )
        return (*self.outputs[: bool(self.image)], *names)

    def storage(self) -> float:
        return super().storage() + sum(x.storage for scales in self.pyramids for x in scales[1:])

    def create(self) -> None:
        super().create()
        for scale in (scale for scales in self.pyramids for scale in scales[1:]):
            attach_scale(scale.store, scale.scale())

    def waves(self) -> list[Wave]:
        levels = range(not self.image, max(map(len, self.pyramids)))
        tasks = {level: self._tasks(level) for level in levels}
        return [
            Wave(
                f"scale_{level}",
                sum(len(grid) for grid, _ in own),
                partial(self.fill, level),
                9e8,
                0.2,
            )
            for level, own in tasks.items()
        ]

    def fill(self, level: int, index: int) -> None:
        for grid, scales in self._tasks(level):
            if index < len(grid):
                box = grid.box(index)
                base = self.image.layer.read if self.image and not level else None
                scales[level].write(
                    box, base(box) if base else pyramid.downsample(scales[level - 1], box)
                )
                return
            index -= len(grid)

    def _tasks(self, level: int) -> list[tuple[Grid, list[Layer]]]:
        """The chunks of each layer that has this level to fill. Level 0 is the image's copy."""
        reaching = [
            scales for scales in self.pyramids[: None if level else 1] if level < len(scales)
        ]
        return [(pyramid.tasks(scales[level].bounds), scales) for scales in reaching]
