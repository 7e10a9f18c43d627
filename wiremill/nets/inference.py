"""The stage that runs a net over an image."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from wiremill.engine.settings import Settings, Size, three
from wiremill.engine.stage import Feed, Stage, Wave
from wiremill.errors import WiremillError
from wiremill.nets.blending import Patches, blend
from wiremill.nets.contrast import normalise
from wiremill.nets.models import CHANNELS, STARTER, Model, ModelName, Precision, Task
from wiremill.volumes.box import Triple, flip
from wiremill.volumes.grid import Grid
from wiremill.volumes.layer import Layer
from wiremill.volumes.resample import read_mirrored
from wiremill.volumes.store import Store

Margin = Annotated[int, Field(ge=0)]
TORCH_BYTES = 500e6


class InferenceSettings(Settings):
    model: ModelName = STARTER
    """`starter`, or the path or URL of a model file."""
    chunk_size: Size = (512, 512, 80)
    """The voxels of one task. It never changes the result; larger ones repeat fewer patches."""
    patch_size: Size = (160, 160, 14)
    """The most that the net sees at once. Keep its depth near the one that it was trained on."""
    overlap: Annotated[tuple[Margin, Margin, Margin], BeforeValidator(three)] = (24, 24, 4)
    """How far neighbouring patches overlap and are blended."""
    precision: Precision = "auto"
    """`auto` uses bfloat16 on hardware that has it. `float32` varies least between machines."""

    @model_validator(mode="after")
    def _overlap_fits(self) -> Self:
        if any(2 * part > side for part, side in zip(self.overlap, self.patch_size, strict=True)):
            raise ValueError("overlap must be at most half of patch_size")
        return self


@dataclass(frozen=True)
class Inference(Stage):
    """Writes a net's probabilities as uint8. A patch of one flat value, as in padding, gives 0."""

    task: ClassVar[Task]
    slots: ClassVar = {"predict": "gpu"}

    image: Feed
    model: Model
    chunk: Triple
    patch: Triple
    overlap: Triple
    precision: Precision

    @classmethod
    def of(cls, output: Store, image: Feed, settings: InferenceSettings) -> Self:
        model = Model.open(settings.model, cls.task)
        model.check_fits(image.layer.resolution)
        try:
            model.card.architecture.check_patch(settings.patch_size)
        except ValueError as error:
            raise WiremillError(f"patch_size: {error}") from None
        sizes = map(flip, (settings.chunk_size, settings.patch_size, settings.overlap))
        chunk, patch, overlap = sizes
        return cls(output, image, model, chunk, patch, overlap, settings.precision)

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.image.box, self.chunk)

    @cached_property
    def layer(self) -> Layer:
        store, channels = self.output / self.outputs[0], CHANNELS[self.task][1]
        return Layer.new(store, self.grid, self.image.layer.resolution, "uint8", channels)

    def layers(self) -> list[Layer]:
        return [self.layer]

    def waves(self) -> list[Wave]:
        voxels = self.grid.box(0).size
        per_voxel = 4 + 6 * self.layer.channels + (TORCH_BYTES + 600 * np.prod(self.patch)) / voxels
        widths = self.model.card.architecture.widths
        ns = 1.6 * sum(width**2 / 4**level for level, width in enumerate(widths)) + 500
        return [Wave.over("predict", self.grid, self.predict, float(per_voxel), ns)]

    def predict(self, index: int) -> None:
        from wiremill.nets.predictor import load_predictor

        predictor, channels = load_predictor(self.model, self.precision), self.layer.channels
        box, unit = self.grid.box(index), self.model.card.architecture.unit
        patches = Patches(self.image.box, self.patch, self.overlap, (1, unit, unit))
        image = read_mirrored(self.image.layer, patches.context(box), self.image.box)
        if not np.isfinite(image.max()) or not np.isfinite(image.min()):
            raise WiremillError(f"{self.image.layer.store} holds NaN or infinite values near {box}")

        def predict(patch: np.ndarray) -> np.ndarray:
            if patch.min() == patch.max():
                return np.zeros((channels, *patch.shape), np.float32)
            return predictor(normalise(patch)[None])

        blended = blend(predict, image, box, patches, channels)
        blended *= 255
        self.layer.write(box, np.rint(blended, out=blended).astype(np.uint8))
