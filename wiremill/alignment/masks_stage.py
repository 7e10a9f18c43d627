"""Masks that keep the nets from where rendering had no data."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from wiremill.engine.stage import Feed, Stage, Wave
from wiremill.nets.masked import read_mask
from wiremill.volumes.box import Box, triple
from wiremill.volumes.grid import Grid
from wiremill.volumes.layer import Layer

_COARSER = np.array([1, 2, 2])


@dataclass(frozen=True)
class Masks(Stage):
    """The input mask is where the image is 0. A net bridges two masked sections; where three in a
    row are masked, it could only guess, and the output mask is set. Given masks add to these."""

    name = "masks"
    outputs = ("input_mask", "output_mask")
    slots: ClassVar = {"mark": "cpu"}

    image: Feed
    given: tuple[Feed | None, Feed | None]

    @cached_property
    def grid(self) -> Grid:
        box = self.image.box
        bounds = Box(triple(box.start // _COARSER), triple(-(box.stop // -_COARSER)))
        return Grid(bounds, (32, 512, 512))

    def layers(self) -> list[Layer]:
        z, y, x = (_COARSER * self.image.layer.resolution).tolist()
        return [
            Layer.new(self.output / name, self.grid, (z, y, x), "uint8") for name in self.outputs
        ]

    def waves(self) -> list[Wave]:
        return [Wave.over("mark", self.grid, self.mark, 25, 40)]

    def mark(self, index: int) -> None:
        box, layer = self.grid.box(index), self.image.layer
        wide = Box(triple(box.start * _COARSER), triple(box.stop * _COARSER)).grown(
            (2, 0, 0), (2, 0, 0)
        )
        inside = wide & self.image.box
        unseen, hidden = np.zeros((2, *wide.shape), bool)
        unseen[inside.within(wide)] = (layer.read(inside) == 0) | read_mask(
            self.given[0], inside, layer
        )
        hidden[inside.within(wide)] = read_mask(self.given[1], inside, layer)
        unseen, hidden = (
            m[:, ::2, ::2] | m[:, 1::2, ::2] | m[:, ::2, 1::2] | m[:, 1::2, 1::2]
            for m in (unseen, hidden)
        )
        # In a volume too thin for three, what all its sections lack is masked.
        row = min(3, self.image.box.shape[0])
        runs = np.logical_and.reduce([unseen[n : len(unseen) - row + 1 + n] for n in range(row)])
        for shift in range(row):
            hidden[shift : shift + len(runs)] |= runs
        for target, mask in zip(self.layers(), (unseen, hidden), strict=True):
            target.write(box, mask[2:-2] * np.uint8(255))
