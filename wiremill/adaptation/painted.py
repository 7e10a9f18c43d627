"""What painted labels say, and what they leave open. Arrays are (z, y, x), in a net's voxels.

A user paints some cells in some sections. So 0 is a membrane between painted cells but unknown away
from them, and an id may mean nothing beyond its own section.
"""

from dataclasses import dataclass, replace

import fastremap
import numpy as np
from scipy import ndimage

from wiremill.simulation.micrograph import borders

_GAP = (1, 7, 7)  # two cells within so many voxels have only their membranes between them
_OUTLINE = (1, 3, 3)
_MEMBRANE_NEARBY = (1, 5, 5)
_LINKED = 0.4  # the share of a section's paint that has the id beneath it, if ids carry over


@dataclass(frozen=True, eq=False)
class Paint:
    """Painted `cells`, with 0 on membranes, in `sheets`: runs of sections that share their ids.

    Whether two voxels are one cell is known only within a sheet. Sheet 0 is not painted.
    """

    cells: np.ndarray
    sheets: np.ndarray

    @classmethod
    def of(cls, labels: np.ndarray, affinities: np.ndarray, isotropic: bool) -> "Paint":
        """Interpret `labels`, with a net's (3, z, y, x) `affinities` to tell outlines from cuts.

        Paint that ends with no other cell nearby may end at a membrane, or where the painter
        stopped. It counts as a membrane only if the net sees one there too.
        """
        runs = np.broadcast_to(_runs(labels)[:, None, None], labels.shape)
        ids = fastremap.renumber(labels)[0].astype(np.int64)
        ids = fastremap.renumber(np.where(ids > 0, ids * (len(ids) + 1) + runs, 0))[0].astype("i4")
        highest = ndimage.maximum_filter(ids, _GAP)
        lowest = ndimage.minimum_filter(np.where(ids > 0, ids, ids.max() + 1), _GAP)
        seen = ndimage.minimum_filter(affinities[:2].min(0), _MEMBRANE_NEARBY) < 0.5
        outline = ndimage.maximum_filter(ids > 0, _OUTLINE) & seen
        known = (ids > 0) | (lowest < highest) | outline
        cells = np.where(_touching(ids, runs, isotropic), 0, ids)
        return cls(cells, (runs * known).astype(np.int32))

    @property
    def is_flat(self) -> bool:
        """Whether the paint says nothing of what joins across sections."""
        return not ((self.sheets[1:] == self.sheets[:-1]) & (self.sheets[1:] > 0)).any()

    def within(self, where: np.ndarray) -> "Paint":
        return replace(self, sheets=self.sheets * where)


def _runs(labels: np.ndarray) -> np.ndarray:
    """Each section's sheet, from 1."""
    both = ((labels[1:] != 0) & (labels[:-1] != 0)).sum((1, 2))
    same = ((labels[1:] != 0) & (labels[1:] == labels[:-1])).sum((1, 2))
    return np.cumsum([True, *(same <= _LINKED * both)])


def _touching(ids: np.ndarray, runs: np.ndarray, isotropic: bool) -> np.ndarray:
    """Where a cell is painted right up to the one before it, and no membrane was left."""
    found = np.zeros(ids.shape, bool)
    for axis in (0, 1, 2) if isotropic else (1, 2):
        found |= borders(ids, (axis,)) & ~borders(ids > 0, (axis,)) & ~borders(runs, (axis,))
    return found
