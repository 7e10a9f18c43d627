"""A run's image as a flood-filling net sees it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from wiremill.engine.stage import Feed
from wiremill.nets.contrast import is_blank
from wiremill.nets.inference.margins import background, missing
from wiremill.nets.inference.masked_image import Masked
from wiremill.nets.models import Model
from wiremill.nets.starters import STARTER
from wiremill.nets.voxels import steps_between
from wiremill.segmentation.settings import FloodSettings
from wiremill.volumes.box import Box, Resolution, flip
from wiremill.volumes.rescale import Rescaling

if TYPE_CHECKING:
    from wiremill.segmentation.ffn.flood_filling import Canvas


@dataclass(frozen=True)
class FloodInput:
    """An image, its masks and the net that floods it, whose voxel is `step` of the image's."""

    image: Feed
    input_mask: Feed | None
    output_mask: Feed | None
    model: Model
    step: Resolution
    settings: FloodSettings

    @classmethod
    def of(cls, feeds: Mapping[str, Feed], settings: FloodSettings) -> Self:
        image, model = feeds["image"], Model.open(settings.model, "ffn")
        step = steps_between(image.layer.resolution, flip(model.card.resolution))
        masks = feeds.get("input_mask"), feeds.get("output_mask")
        # A model counts by its content.
        return cls(image, *masks, model, step, settings.model_copy(update={"model": STARTER}))

    def prepare(self, box: Box) -> PreparedBox:
        from wiremill.nets.inference.ffn_predictor import load_flooder
        from wiremill.segmentation.ffn.flood_filling import Canvas

        layer, scaling = self.image.layer, Rescaling.of(Box.at((0, 0, 0), box.shape), self.step)
        needed = scaling.needs(scaling.target).within(scaling.source)
        voxels = Masked(self.image, layer, missing(self.image, self.input_mask, box), box).read(box)
        image = scaling.smooth(voxels[needed], scaling.target)
        barred = _picked(scaling, background(self.image, self.output_mask, box)) | is_blank(image)
        flooder = load_flooder(self.model, self.settings.precision)
        embedding = flooder.embed(image)

        def canvas(scale: int) -> Canvas:
            update = flooder.over(embedding, scale)
            return Canvas(update, flooder.views, barred[:, ::scale, ::scale], self.settings)

        z, y, x = np.multiply(layer.resolution, self.step).tolist()
        return PreparedBox(image, canvas, scaling, (z, y, x))


@dataclass(frozen=True, eq=False)
class PreparedBox:
    """A box's (z, y, x) `image` in the net's voxels of `resolution` nm, and a canvas by scale."""

    image: np.ndarray
    canvas: Callable[[int], Canvas]
    scaling: Rescaling
    resolution: Resolution

    def to_net(self, labels: np.ndarray) -> np.ndarray:
        """Sample (z, y, x) `labels` from the image's voxels onto the net's."""
        return _picked(self.scaling, labels)

    def from_net(self, labels: np.ndarray) -> np.ndarray:
        """Sample (z, y, x) `labels` from the net's voxels onto the image's."""
        return _picked(self.scaling.inverse, labels)


def _picked(scaling: Rescaling, labels: np.ndarray) -> np.ndarray:
    needed = scaling.needs(scaling.target).within(scaling.source)
    return scaling.nearest(labels[needed], scaling.target)
