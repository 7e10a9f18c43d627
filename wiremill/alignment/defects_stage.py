"""Detection of folds, cracks and resin."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Self

from wiremill.alignment.stored import DEFECTS
from wiremill.engine.stage import Feed
from wiremill.nets.inference import Inference
from wiremill.nets.settings import InferenceSettings
from wiremill.volumes.store import Store


class Defects(Inference):
    name = "defects"
    task = "defects"
    outputs = (DEFECTS,)

    @classmethod
    def of(cls, output: Store, feeds: Mapping[str, Feed], settings: InferenceSettings) -> Self:
        """Sections are never averaged, and pixels never enlarged, which would only widen folds."""
        stage = super().of(output, feeds, settings.model_copy(update={"resample": False}))
        wanted, pixel = stage.runner.resolution, stage.image.layer.resolution[2]
        step = wanted[2] / pixel if wanted and settings.resample else 1
        return replace(stage, dtype="uint8", step=(1, step, step) if step > 1.2 else (1, 1, 1))
