"""Judge whether the boundary model suits the run's image."""

from dataclasses import asdict, dataclass
from typing import ClassVar, Self

import numpy as np

from wiremill.engine.stage import Feed, Stage, Wave
from wiremill.nets.inference import suitability
from wiremill.nets.inference.margins import missing
from wiremill.nets.inference.masked_image import Masked
from wiremill.nets.inference.runner import Runner
from wiremill.nets.inference.stage import TORCH_BYTES, Inference
from wiremill.nets.inference.suitability import Verdict
from wiremill.nets.models import Model
from wiremill.volumes.box import Box, Resolution
from wiremill.volumes.rescale import Rescaled, Rescaling
from wiremill.volumes.store import Store

MODEL_CHECK = "model_check.json"


@dataclass(frozen=True, kw_only=True)
class ModelCheck(Stage):
    """Check that the boundary model suits the image.

    It names the `affinities` that it speaks of, so that it goes when they do.
    """

    name = "model_check"
    outputs = (MODEL_CHECK,)
    slots: ClassVar = {"judge": "gpu"}

    affinities: Feed
    image: Feed
    input_mask: Feed | None
    runner: Runner
    step: Resolution

    @classmethod
    def of(cls, stage: Inference) -> Self | None:
        """The check of `stage`; None for another tool's net, whose outputs may mean anything."""
        if not isinstance(stage.runner.model, Model):
            return None
        return cls(
            output=stage.output,
            affinities=stage.feed(stage.layer),
            image=stage.image,
            input_mask=stage.input_mask,
            runner=stage.runner,
            step=stage.step,
        )

    def waves(self) -> list[Wave]:
        return [Wave("judge", 1, self.write, TORCH_BYTES + 2e8, 4)]

    def judge(self) -> Verdict | None:
        """How well the model suits the image; None if no tissue was found to judge by."""
        z, y, x = self.step
        finer = self.patches((z, y / 2, x / 2)) if min(y, x) >= 2 else []
        patches = self.patches(self.step)
        return suitability.judge(self.runner, patches, finer) if patches else None

    def patches(self, step: Resolution) -> list[np.ndarray]:
        """A sample of (z, y, x) patches, whose voxels are `step` of the image's."""
        layer, scaling = self.image.layer, Rescaling.of(self.image.box, step)

        def read(box: Box) -> np.ndarray:
            source = scaling.needs(box)
            masked = Masked(self.image, layer, missing(self.image, self.input_mask, source), source)
            return Rescaled(masked, scaling).read(box)

        return suitability.sample(read, scaling.target, self.runner)

    def write(self, index: int) -> None:
        verdict = self.judge()
        record = {"format_version": 1, "warnings": self.warnings(verdict)}
        self.output.put_json(MODEL_CHECK, record | (asdict(verdict) if verdict else {}))

    def warnings(self, verdict: Verdict | None) -> list[str]:
        return verdict.warnings(self.image.inverted) if verdict else []

    def notes(self) -> list[str]:
        return stored_warnings(self.output)


def stored_warnings(output: Store) -> list[str]:
    return list((output.get_json(MODEL_CHECK) or {}).get("warnings", ()))
