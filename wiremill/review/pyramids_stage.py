"""Coarser scales of a run's layers, for viewing."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar

from wiremill.engine.settings import Settings
from wiremill.engine.stage import Feed, Stage, Wave
from wiremill.volumes import pyramid
from wiremill.volumes.attachments import attach_scale
from wiremill.volumes.layer import Layer


class PyramidSettings(Settings):
    """Coarser scales of every layer that the run makes. An image of one scale is copied in."""


@dataclass(frozen=True)
class Pyramids(Stage):
    """`sources` are the run's own layers, and `image` is one to copy. All have the same box."""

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
        ns = 40 * len(self.pyramids)
        return [
            Wave.over(f"scale_{n}", pyramid.tasks(scale.bounds), partial(self.fill, n), 200, ns)
            for n, scale in enumerate(self.pyramids[0])
            if n or self.image
        ]

    def fill(self, level: int, index: int) -> None:
        box = pyramid.tasks(self.pyramids[0][level].bounds).box(index)
        if level:
            for scales in self.pyramids:
                scales[level].write(box, pyramid.downsample(scales[level - 1], box))
        elif self.image:
            self.pyramids[0][0].write(box, self.image.layer.read(box))
