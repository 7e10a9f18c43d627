"""Masks that keep the nets from where an aligned image cannot be trusted."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from wiremill.alignment.stored import DEFECT, SLIP, STEP
from wiremill.alignment.window import coarsened, refined
from wiremill.engine.stage import Feed, Stage, Wave
from wiremill.nets.inference.masked_image import read_mask
from wiremill.volumes.grid import Grid
from wiremill.volumes.layer import Layer
from wiremill.volumes.resample import read_nearest


@dataclass(frozen=True, kw_only=True)
class Masks(Stage):
    """Mask the places where the image cannot be trusted.

    The input mask is where the image is 0, and on slips and defects. The output mask is on steps,
    and where three sections in a row are masked: a net bridges two, but would then only guess.
    Given masks add to these. This is "Segmentation masks" of Macrina et al. 2021.
    """

    name = "masks"
    outputs = ("input_mask", "output_mask")
    slots: ClassVar = {"mark": "cpu"}

    image: Feed
    given: tuple[Feed | None, Feed | None]
    misalignment: Feed | None

    @cached_property
    def grid(self) -> Grid:
        return Grid(coarsened(self.image.box, 2), (32, 512, 512))

    def layers(self) -> list[Layer]:
        z, y, x = self.image.layer.resolution
        return [
            Layer.new(self.output / name, self.grid, (z, 2 * y, 2 * x), "uint8")
            for name in self.outputs
        ]

    def waves(self) -> list[Wave]:
        return [Wave.over("mark", self.grid, self.mark, 25, 40)]

    def mark(self, index: int) -> None:
        box, layer = self.grid.box(index), self.image.layer
        wide = refined(box, 2).grown((2, 0, 0), (2, 0, 0))
        inside = wide & self.image.box
        unseen, hidden = np.zeros((2, *wide.shape), bool)
        at = inside.within(wide)
        unseen[at] = (layer.read(inside) == 0) | read_mask(self.given[0], inside, layer)
        hidden[at] = read_mask(self.given[1], inside, layer)
        if self.misalignment:
            kinds = read_nearest(self.misalignment.layer, inside, layer.resolution)
            unseen[at] |= (kinds == SLIP) | (kinds == DEFECT)
            hidden[at] |= kinds == STEP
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
