"""Keep some paint from training, and score segmentations on it."""

from collections.abc import Iterable, Sequence

import fastremap
import numpy as np

from wiremill.adaptation.painted import Paint
from wiremill.nets.models import Thresholds
from wiremill.review.evaluation import metrics
from wiremill.segmentation.in_memory import segment

HELD_OUT = 0.2  # of each block
_CHANGES = (0, -0.05, 0.05, -0.1, 0.1, -0.15, 0.15, -0.2, 0.2)  # of the threshold; the least first
WORTH = 0.03  # by which a change must be better, as the score is of few cells


def strip(weights: np.ndarray) -> np.ndarray:
    """The last rows of a (z, y, x) array that hold `HELD_OUT` of its sum, as a (1, y, 1) mask."""
    rows = np.cumsum(weights.sum((0, 2)))
    return np.asarray(rows > (1 - HELD_OUT) * rows[-1])[None, :, None]


def scores(
    affinities: Sequence[np.ndarray], paints: Sequence[Paint], settings: Thresholds
) -> dict[str, float]:
    """Score agglomeration by mean affinity, from each block's (3, z, y, x) `affinities`."""
    return scores_of((segment(block, **dict(settings)) for block in affinities), paints)


def scores_of(segmentations: Iterable[np.ndarray], paints: Sequence[Paint]) -> dict[str, float]:
    """Score each block's segmentation as `metrics.scores` does, within each sheet of its paint."""
    found, true, count = [], [], 0
    for segmentation, paint in zip(segmentations, paints, strict=True):
        known = (paint.sheets > 0) & (paint.cells > 0)
        segments = fastremap.renumber(segmentation)[0][known].astype(np.int64)
        sheets, count = paint.sheets[known].astype(np.int64) + count, count + len(paint.sheets)
        found.append(sheets << 32 | segments)
        true.append(sheets << 32 | paint.cells[known])
    return metrics.scores(
        metrics.overlaps(np.hstack(found)[None, None], np.hstack(true)[None, None])
    )


def best_thresholds(
    affinities: Sequence[np.ndarray], paints: Sequence[Paint], usual: Thresholds
) -> Thresholds:
    """The thresholds nearest to the `usual` ones that score about best on the paint.

    Single sections show no split across z, so they may lower the threshold but not raise it.
    """
    flat = all(paint.is_flat for paint in paints)
    values = [round(usual.threshold + change, 2) for change in _CHANGES if change <= 0 or not flat]
    tried = [usual.model_copy(update={"threshold": value}) for value in values if 0 < value < 1]
    vois = [scores(affinities, paints, settings)["voi"] for settings in tried]
    return next(keys for keys, voi in zip(tried, vois, strict=True) if voi <= min(vois) + WORTH)
