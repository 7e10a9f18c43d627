"""What labels say about the pairs of objects in a block."""

from dataclasses import dataclass
from typing import Self

import fastremap
import numpy as np
from scipy import sparse

from wiremill.nets.contrast import normalise
from wiremill.nets.models import Thresholds
from wiremill.segmentation.in_memory import segment
from wiremill.segmentation.learned.block_statistics import BlockStatistics
from wiremill.segmentation.learned.rounds import Round
from wiremill.volumes.box import Resolution
from wiremill.volumes.rows import Rows, fold, take

_SPECK, _LARGE = 4320.0, 1.3e8  # cubic nm: the smaller object's weight grows between these
_GROWTH = 0.3


def draft_of(affinities: np.ndarray, thresholds: Thresholds) -> np.ndarray:
    """The (z, y, x) objects of the mean-affinity pass, numbered from 1."""
    return np.asarray(fastremap.renumber(segment(affinities, **dict(thresholds)))[0], np.uint32)


def weight_of(volume: np.ndarray) -> np.ndarray:
    """How much a pair counts in training, by the cubic nm of its smaller object."""
    return (volume.clip(_SPECK, _LARGE) / _LARGE) ** _GROWTH


@dataclass(frozen=True, eq=False)
class TrainingPairs:
    """A block's statistics, and its `overlaps` with the labels.

    They count the `voxels` that each `object` has of each true `cell` in each `sheet`.
    A sheet is a part of the block in which ids agree. Dense labels are one sheet.
    """

    statistics: BlockStatistics
    overlaps: Rows

    @classmethod
    def of(
        cls,
        draft: np.ndarray,
        affinities: np.ndarray,
        image: np.ndarray,
        voxel: Resolution,
        cells: np.ndarray,
        sheets: np.ndarray | None = None,
    ) -> Self:
        """Arrays are as in `BlockStatistics.of`. `cells` and `sheets` are 0 where unknown."""
        if affinities.dtype != np.uint8:
            affinities = np.rint(255 * affinities).astype(np.uint8)
        sheets = np.broadcast_to(1, cells.shape) if sheets is None else sheets
        known = (cells > 0) & (sheets > 0) & (draft > 0)
        ids = fastremap.renumber(cells[known])[0].astype(np.int64)
        parts = draft[known], sheets[known], ids
        shape = [int(part.max(initial=0)) + 1 for part in parts]
        keys, voxels = np.unique(np.ravel_multi_index(parts, shape), return_counts=True)
        objects, sheets, cells = np.unravel_index(keys, shape)
        overlaps = {"object": objects, "sheet": sheets, "cell": cells, "voxels": voxels}
        return cls(BlockStatistics.of(draft, affinities, normalise(image), voxel), overlaps)

    def answers(self, judged: Round) -> Rows:
        """Each pair's `features`, `weight`, whether it is one cell (`same`) and if that is `known`.

        A group's cell in a sheet is the one of which it has most.
        """
        pairs, grouped = judged.pairs, {"object": judged.before[self.overlaps["object"]]}
        rows = fold(self.overlaps | grouped, ("object", "sheet", "cell"), {"voxels": np.add})
        main = fold(take(rows, np.argsort(-rows["voxels"], kind="stable")), ("object", "sheet"), {})

        def shared(columns: np.ndarray) -> np.ndarray:
            shape = len(judged.before), columns.max(initial=0) + 1
            has = sparse.csr_array((np.ones(len(columns)), (main["object"], columns)), shape)
            return np.asarray((has[pairs.small] * has[pairs.large]).sum(1))

        sheets = shared(main["sheet"])
        agree = shared(main["sheet"] * (main["cell"].max(initial=0) + 1) + main["cell"])
        return {
            "features": pairs.features,
            "same": agree / np.maximum(sheets, 1),
            "known": sheets > 0,
            "weight": weight_of(pairs.volume),
        }
