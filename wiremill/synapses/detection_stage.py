"""Cleft detection."""

from dataclasses import dataclass

import numpy as np

from wiremill.engine.stage import Feed
from wiremill.nets.inference.masked_image import full_scale
from wiremill.nets.inference.stage import Inference
from wiremill.volumes.box import Box, triple

_REACH = 150  # nm from a membrane, within which there may be a cleft
_MEMBRANE = 0.5  # the affinity under which there may be one


@dataclass(frozen=True, kw_only=True)
class CleftDetection(Inference):
    """With `affinities`, the result is 0 far from any membrane, and the net is spared there."""

    name = "cleft_detection"
    task = "clefts"
    outputs = ("cleft_probability",)

    affinities: Feed | None = None

    def unwanted(self, box: Box) -> np.ndarray:
        from scipy import ndimage

        if not self.affinities:
            return super().unwanted(box)
        layer = self.affinities.layer
        reach = triple(np.ceil(_REACH / np.array(layer.resolution)))
        wider = box.grown(reach, reach) & self.affinities.box
        membrane = layer.read(wider)[:3].min(0) < _MEMBRANE * full_scale(layer.dtype)
        near = ndimage.maximum_filter(membrane, [2 * side + 1 for side in reach])
        return np.asarray(super().unwanted(box) | ~near[box.within(wider)])
