"""Classify the tissue at low resolution, after Shapson-Coe et al. 2021."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from wiremill.engine.stage import Feed, Stage, Wave
from wiremill.nets import contrast
from wiremill.nets.inference.batching import threads_for
from wiremill.nets.inference.blending import blend
from wiremill.nets.inference.margins import missing
from wiremill.nets.inference.masked_image import Masked, read_mask
from wiremill.nets.inference.runner import Runner
from wiremill.nets.inference.stage import TORCH_BYTES
from wiremill.nets.models import Model
from wiremill.nets.tasks import HEADS
from wiremill.volumes.box import Box, Resolution, Triple, triple
from wiremill.volumes.grid import Grid
from wiremill.volumes.layer import Layer
from wiremill.volumes.resample import mirrored
from wiremill.volumes.rescale import Rescaling

TISSUE = "tissue"
_PIECE = (64, 512, 512)  # the image's voxels that are shrunk at once
_IMAGED = 0.2  # the least share of a coarse voxel that gives it a value
_BRIDGED = 2  # coarse sections; the net has learnt to see through so many missing ones


@dataclass(frozen=True, kw_only=True)
class Tissue(Stage):
    """Map neuropil, nuclei, myelin and blood vessels.

    Each of the net's voxels gets the likeliest taught class, or 0 under `output_mask` and where
    there is no image. `step` is such a voxel in the image's voxels, and `chunk` counts them.
    """

    name = TISSUE
    outputs = (TISSUE,)
    slots: ClassVar = {"classify": "gpu"}

    image: Feed
    input_mask: Feed | None
    output_mask: Feed | None
    runner: Runner
    step: Resolution
    chunk: Triple

    @property
    def untaught(self) -> tuple[str, ...]:
        assert isinstance(self.runner.model, Model)
        return self.runner.model.card.untaught

    @cached_property
    def scaling(self) -> Rescaling:
        return Rescaling.as_scale(self.image.box, self.step)

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.scaling.target, self.chunk)

    @cached_property
    def layer(self) -> Layer:
        z, y, x = np.multiply(self.image.layer.resolution, self.step).round(6).tolist()
        return Layer.new(self.output / TISSUE, self.grid, (z, y, x), "uint64")

    def layers(self) -> list[Layer]:
        return [self.layer]

    def provenance(self) -> dict[str, Any]:
        return super().provenance() | {"untaught": self.untaught}

    def waves(self) -> list[Wave]:
        per_voxel = 45 + (TORCH_BYTES + 20 * math.prod(_PIECE)) / self.grid.box(0).size
        ns = 2 * self.runner.nanoseconds + 25 * math.prod(self.step)
        return [Wave.over("classify", self.grid, self.classify, per_voxel, ns)]

    def classify(self, index: int) -> None:
        box, bounds = self.grid.box(index), self.scaling.target
        patches, halo = self.runner.patches(bounds), (_BRIDGED, 0, 0)
        deep, context = box.grown(halo, halo), patches.context(box)
        seen = (_reflected(context, bounds) | deep) & bounds
        image = self._shrunk(seen)

        def within(part: Box) -> np.ndarray:
            picks = zip(mirrored(part, bounds), seen.start, strict=True)
            return image[np.ix_(*(along - first for along, first in picks))]

        def predict(patch: Box) -> np.ndarray | None:
            data = within(patch)
            return None if contrast.is_blank(data) else self.runner(contrast.normalise(data)[None])

        odds = blend(predict, box, patches, self.runner.channels, threads_for(patches.shape))
        odds[[name in self.untaught for name in HEADS["tissue"]]] = 0
        known = odds.any(0) & ~_wide_gaps(np.isnan(within(deep)))
        known &= ~read_mask(self.output_mask, box, self.layer)
        numbers = np.arange(len(odds) + 1, dtype=np.uint64)
        self.layer.write_labels(box, (odds.argmax(0) + 1) * known, numbers)

    def _shrunk(self, box: Box) -> np.ndarray:
        """The image on `box` of the net's voxels: the mean of what was imaged, or else NaN."""
        image = np.empty(box.shape, np.float32)
        for part in Grid(box, triple(np.maximum(np.divide(_PIECE, self.step), 1))):
            source = self.scaling.needs(part)
            unseen = missing(self.image, self.input_mask, source)
            voxels = Masked(self.image, self.image.layer, unseen, source).read(source)
            voxels[unseen] = 0
            share = 1 - self.scaling.smooth(unseen.view(np.uint8), part) if unseen.any() else 1
            total = self.scaling.smooth(voxels, part)
            image[part.within(box)] = total / np.where(share >= _IMAGED, share, np.nan)
        return image


def _reflected(box: Box, bounds: Box) -> Box:
    """The part of `bounds` that `box` shows, where space beyond them holds their mirror images."""
    picks = mirrored(box, bounds)
    return Box(triple(along.min() for along in picks), triple(along.max() + 1 for along in picks))


def _wide_gaps(absent: np.ndarray) -> np.ndarray:
    """The voxels in gaps of over `_BRIDGED` sections. `absent` has so many more at either end."""
    windows = np.lib.stride_tricks.sliding_window_view
    return np.asarray(windows(windows(absent, _BRIDGED + 1, 0).all(-1), _BRIDGED + 1, 0).any(-1))


def recorded_untaught(layer: Layer) -> tuple[str, ...] | None:
    """The classes that the net behind a layer was not taught; None if another tool made it."""
    try:
        return tuple(layer.store.get_json("provenance")["processing"][0]["method"]["untaught"])
    except (LookupError, TypeError):
        return None
