"""Misalignment maps, after "Segmentation masks" in Macrina et al."""

from itertools import pairwise

import cv2
import numpy as np

from wiremill.alignment.correlation import local_correlation
from wiremill.alignment.fine.block_matching import consistent, match_blocks
from wiremill.alignment.stored import SLIP, STEP
from wiremill.volumes.rows import Rows

CONTEXT = 4  # sections on each side
WINDOW = 48  # pixels
_APART, _TOGETHER = 0.3, 0.6  # of what is usual at a place
_TELLING = 0.15  # where sections are usually less alike than this, nothing can be told
_LEAST_STEP = 3  # pixels
_BROAD = 0.6  # the share of a window that a fault must fill


def residuals(detail: np.ndarray) -> Rows:
    """For each `z` of (z, y, x) detail: the `blocks` that match the last section with tissue, and
    their median shift in pixels as `residual`."""
    rows, usable = [], np.flatnonzero(detail.any((1, 2)))
    for before, z in pairwise(usable):
        shifts = match_blocks(detail[z], detail[z] != 0, [detail[before]], 8)["shift"]
        rows += [(z, len(shifts), np.median(np.hypot(*shifts.T)))] if len(shifts) else []
    z, blocks, residual = np.array(rows).reshape(-1, 3).T
    return {"z": z.astype(np.int64), "blocks": blocks.astype(np.int64), "residual": residual}


def classify(detail: np.ndarray) -> np.ndarray:
    """For (z, y, x) detail: `SLIP` or `STEP` where sections are misaligned, and else 0.

    A slip fits neither neighbour, though those fit each other. At a step, two sections do not fit,
    though each fits its other neighbour; both are marked. Tissue that changes fast looks the same,
    so a step needs a shift that fits better.
    """
    (apart, together), (_, bridged) = (_judged(detail, distance) for distance in (1, 2))
    kinds = np.zeros(detail.shape, np.uint8)
    slips = apart[:-1] & apart[1:] & bridged
    steps = apart[1:-1] & together[:-2] & together[2:]
    for z, places in enumerate(steps, 1):
        kinds[z : z + 2, _shifted(detail[z], detail[z + 1], _broad(places))] = STEP
    for z, places in enumerate(slips, 1):
        kinds[z, _broad(places)] = SLIP
    return kinds


def _shifted(a: np.ndarray, b: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The part of the (y, x) mask `places` near which blocks of `a` fit `b` at another shift."""
    if not places.any():
        return places
    matches = consistent(match_blocks(a, places & (a != 0), [b], WINDOW))
    marks = np.zeros_like(places)
    x, y = matches["point"][np.hypot(*matches["shift"].T) > _LEAST_STEP].astype(int).T
    marks[y, x] = True
    return np.asarray(places & (cv2.dilate(marks.view(np.uint8), np.ones((WINDOW + 1,) * 2)) > 0))


def _judged(detail: np.ndarray, distance: int) -> tuple[np.ndarray, np.ndarray]:
    """(z, y, x) masks of where a section is unlike, and like, the one `distance` after it."""
    pairs = zip(detail, detail[distance:], strict=False)
    correlations = [local_correlation(*pair, WINDOW) for pair in pairs]
    alike = np.reshape(correlations, (-1, *detail.shape[1:]))
    usual = np.zeros_like(alike)
    for z in range(len(alike)):
        # The upper half, as a slip spoils two of the few pairs around it.
        around = np.nan_to_num(alike[max(z - 2, 0) : z + 3])
        usual[z] = np.sort(around, 0)[(2 * len(around)) // 3]
    return (alike < _APART * usual) & (usual > _TELLING), alike > _TOGETHER * usual


def _broad(places: np.ndarray) -> np.ndarray:
    """The (y, x) mask without small spots, and widened to where the window first felt a fault."""
    share = cv2.blur(places.astype(np.float32), (WINDOW, WINDOW), borderType=cv2.BORDER_CONSTANT)
    core = (share > _BROAD).view(np.uint8)
    return np.asarray(cv2.dilate(core, np.ones((3 * WINDOW // 4 + 1,) * 2)) > 0)
