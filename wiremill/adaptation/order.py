"""What `wiremill adapt` is asked to do, checked before any work. Needs no torch."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from wiremill.errors import WiremillError
from wiremill.volumes.box import describe
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store


@dataclass(frozen=True)
class Order:
    """`image` is at the scale of `labels`. `output` is the URL of a new model file."""

    image: Layer
    labels: Layer | None
    output: str
    minutes: float

    @classmethod
    def open(cls, image: str, labels: str | None, output: str, minutes: float) -> Self:
        """Tools that paint store no chunk where nothing is painted, so those count as 0."""
        if not 0 < minutes < math.inf:
            raise WiremillError(f"minutes must be above 0, not {minutes:g}")
        folder, name = Store.holding(output)
        folder.check_writable()
        if folder.exists(name):
            raise WiremillError(f"{Store(output)} exists; choose another output")
        own, paint = Layer.open(image), Layer.open(labels, fill_missing=True) if labels else None
        if own.channels != 1 or own.labels:
            raise WiremillError(f"{own.store} is not an image of one channel")
        return cls(_at_scale_of(paint, image) if paint else own, paint, output, minutes)


def _at_scale_of(labels: Layer, image: str) -> Layer:
    if labels.channels != 1 or np.dtype(labels.dtype).kind not in "iu":
        raise WiremillError(f"{labels.store} must hold one channel of integer ids")
    scales = Layer.open_scales(image)
    for scale in scales:
        if np.allclose(scale.resolution, labels.resolution, rtol=1e-3):
            return scale
    raise WiremillError(
        f"{labels.store} has voxels of {describe(labels.resolution)} nm, "
        f"but {scales[0].store} has {describe(scales[0].resolution)} nm"
    )
