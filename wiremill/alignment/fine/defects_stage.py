"""Detection of folds, cracks and resin."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Self

import numpy as np

from wiremill.alignment.stored import DEFECTS
from wiremill.engine.stage import Feed
from wiremill.nets.contrast import normalise
from wiremill.nets.inference.runner import Runner
from wiremill.nets.inference.settings import InferenceSettings
from wiremill.nets.inference.stage import Inference
from wiremill.nets.models import Model
from wiremill.volumes.box import Box
from wiremill.volumes.store import Store

_COARSER = 4
_FAR = 2.6  # times the model's pixel size, or that much smaller; it has learnt up to twice
_NARROWEST = 6  # coarse pixels; what is narrower is outlined better at full size


class TwoScales(Runner):
    """Runs the detector at full size, and again smaller, where a wide fold fits in its view."""

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        import cv2

        answer = super().__call__(inputs)
        if not isinstance(self.model, Model):
            return answer
        size, unit = inputs.shape[:1:-1], self.model.card.architecture.unit
        smaller = [-(-side // _COARSER) for side in size]
        shrunk = [cv2.resize(image, smaller, interpolation=cv2.INTER_AREA) for image in inputs[0]]
        small = normalise(np.stack(shrunk))
        padding = [(0, -side % unit) for side in small.shape[1:]]
        padded = np.pad(small, [(0, 0), *padding], "symmetric")
        folds = super().__call__(padded[None])[0, :, : small.shape[1], : small.shape[2]]
        for fine, coarse in zip(answer[0], folds, strict=True):
            wide = cv2.morphologyEx(coarse, cv2.MORPH_OPEN, np.ones((_NARROWEST,) * 2))
            np.maximum(fine, cv2.resize(wide, size), out=fine)
        return answer


def _mirrored_out(section: np.ndarray) -> np.ndarray:
    """Fill NaN with tissue from across the nearest edge, as a flat filling looks like a fold."""
    from scipy import ndimage

    if not 0 < (empty := np.isnan(section)).mean() < 1:
        return section
    edge = ndimage.distance_transform_edt(empty, return_distances=False, return_indices=True)
    places = np.ravel_multi_index(2 * edge - np.indices(section.shape), section.shape, "clip")
    across = section.take(places)
    return np.where(np.isnan(across), section[tuple(edge)], across)


class Defects(Inference):
    """Find folds, cracks and resin in each section.

    The black around a section is left out, as it would flatten the contrast.
    """

    name = "defects"
    task = "defects"
    outputs = (DEFECTS,)
    serves = "aligned"

    @classmethod
    def of(cls, output: Store, feeds: Mapping[str, Feed], settings: InferenceSettings) -> Self:
        """Sections are never averaged, and pixels never enlarged, which would only widen folds."""
        stage = super().of(output, feeds, settings.model_copy(update={"resample": False}))
        wanted, pixel = stage.runner.resolution, stage.image.layer.resolution[2]
        step = wanted[2] / pixel if wanted and settings.resample else 1
        steps = (1, step, step) if step > 1.2 else (1, 1, 1)
        return replace(stage, runner=TwoScales(**vars(stage.runner)), dtype="uint8", step=steps)

    def unseen(self, box: Box) -> np.ndarray:
        return self.image.layer.read(box) == 0

    def unwanted(self, box: Box) -> np.ndarray:
        return self.unseen(box)

    def _preparation(self, context: Box) -> Callable[[np.ndarray, Box], np.ndarray]:
        prepare = super()._preparation(context)
        return lambda data, box: prepare(np.stack(list(map(_mirrored_out, data))), box)

    def notes(self) -> list[str]:
        pixel, wanted = self.image.layer.resolution[2] * self.step[2], self.runner.resolution
        if not wanted or 1 / _FAR < pixel / wanted[2] < _FAR:
            return []
        return [
            f"the detector of folds knows pixels of about {wanted[2]:g} nm and was given "
            f"{pixel:g} nm, so it may miss defects or mask sound tissue; look at `defects`"
        ]
