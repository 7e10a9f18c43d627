"""A net's own segmentation as a stand-in for truth, wherever that is sure (self-training).

The net then learns from images that are varied and damaged what it saw in the clean one, and what
agglomeration added to that. It is also all that painted single sections leave for edges across z.
"""

from dataclasses import dataclass

import fastremap
import numpy as np
from scipy import ndimage

from wiremill.nets.models import Thresholds
from wiremill.segmentation.in_memory import segment
from wiremill.simulation.micrograph import borders

_STRICTER, _BOLDER = 0.25, 0.1  # how far from the usual threshold a join or a parting is sure
_MEMBRANE = 0.3  # an affinity under this, near a segment's outline, is on its membrane
_NEAR_OUTLINE = (1, 5, 5)


@dataclass(frozen=True, eq=False)
class Guess:
    """Two (z, y, x) segmentations with 0 on membranes.

    Voxels are surely one cell if even `strict` joins them, and surely not if even `bold` does not.
    """

    strict: np.ndarray
    bold: np.ndarray

    @classmethod
    def of(cls, affinities: np.ndarray, usual: Thresholds, isotropic: bool) -> "Guess":
        """Segment (3, z, y, x) float32 `affinities` above and below the `usual` threshold."""
        keys = usual.model_dump(exclude={"threshold"})
        strict = segment(affinities, threshold=min(usual.threshold + _STRICTER, 1), **keys)
        bold = segment(affinities, threshold=max(usual.threshold - _BOLDER, 0), **keys)
        strict, bold = fastremap.renumber(strict)[0], fastremap.renumber(bold)[0]
        outline = borders(bold, (0, 1, 2) if isotropic else (1, 2))
        near = ndimage.maximum_filter(outline, _NEAR_OUTLINE)
        inside = ~(outline | (near & (affinities[:2].max(0) < _MEMBRANE)))
        return cls(strict * inside, bold * inside)
