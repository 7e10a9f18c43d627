"""Misalignment maps, after "Segmentation masks" in Macrina et al."""

from collections.abc import Iterable
from itertools import pairwise

import cv2
import numpy as np

from wiremill.alignment.correlation import local_correlation
from wiremill.alignment.fine.block_matching import match_blocks
from wiremill.alignment.fine.field import Field, sample
from wiremill.alignment.fine.pairwise import View
from wiremill.alignment.settings import PITCH
from wiremill.alignment.stored import DEFECT, SLIP, STEP
from wiremill.alignment.window import Window, coarsened
from wiremill.volumes.box import Box
from wiremill.volumes.rows import Rows

CONTEXT = 4  # sections on each side
WINDOW = 48  # pixels
_APART, _TOGETHER = 0.3, 0.6  # of what is usual at a place
_TELLING = 0.15  # where sections are usually less alike than this, nothing can be told
_BROAD = 0.6  # the share of a window that a fault must fill


def survey(
    pixels: np.ndarray,
    damaged: np.ndarray,
    fields: Iterable[Field],
    part: tuple[slice, ...],
    chatter: float | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Align sections, and give the (z, y, x) kinds of fault and the detail within `part` of each.

    `pixels` are (z, y, x) with NaN where there is no sound tissue, and `damaged` is the mask of
    defects. `chatter` is the angle of knife marks in degrees.
    """
    defects, detail, rows, columns = [], [], *part
    box = Box((0, rows.start, columns.start), (1, rows.stop, columns.stop))
    window = Window.of(box)
    for section, own, field in zip(pixels, damaged, fields, strict=True):
        back = field.inverse(Window.of(coarsened(box, PITCH), PITCH))
        places = back(window.grid())
        # A closed crack leaves only a seam.
        seam = sample(back.torn().astype(np.float32), back.window.pixels(window.grid())) > 0.5
        defects.append(seam | (sample(own.astype(np.float32), places, 0) > 0.5))
        detail.append(View(sample(section, places, np.nan), chatter).detail)
    return np.where(defects, np.uint8(DEFECT), classify(np.stack(detail))), np.stack(detail)


def residuals(detail: np.ndarray) -> Rows:
    """For each `z`: how many `blocks` match the last section with tissue, and by how far off."""
    rows, usable = [], np.flatnonzero(detail.any((1, 2)))
    for before, z in pairwise(usable):
        shifts = match_blocks(detail[z], detail[z] != 0, [detail[before]], 8)["shift"]
        rows += [(z, len(shifts), np.median(np.hypot(*shifts.T)))] if len(shifts) else []
    z, blocks, residual = np.array(rows).reshape(-1, 3).T
    return {"z": z.astype(np.int64), "blocks": blocks.astype(np.int64), "residual": residual}


def classify(detail: np.ndarray) -> np.ndarray:
    """For (z, y, x) detail: `SLIP` or `STEP` where sections are misaligned, and else 0.

    A slip fits neither neighbour, though those fit each other. At a step, two sections do not fit,
    though each fits its other neighbour; both are marked.
    """
    (apart, together), (_, bridged) = (_judged(detail, distance) for distance in (1, 2))
    kinds = np.zeros(detail.shape, np.uint8)
    slips = apart[:-1] & apart[1:] & bridged
    steps = apart[1:-1] & together[:-2] & together[2:]
    for kind, places, first in ((STEP, steps, 1), (STEP, steps, 2), (SLIP, slips, 1)):
        for section, own in zip(kinds[first:], places, strict=False):
            section[_broad(own)] = kind
    return kinds


def _judged(detail: np.ndarray, distance: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each section is unlike the one so far after it, and where it is like it."""
    pairs = zip(detail, detail[distance:], strict=False)
    alike = np.array([local_correlation(*pair, WINDOW) for pair in pairs]).reshape(
        -1, *detail.shape[1:]
    )
    usual = np.zeros_like(alike)
    for z in range(len(alike)):
        # The upper half, as a slip spoils two of the few pairs around it.
        around = np.nan_to_num(alike[max(z - 2, 0) : z + 3])
        usual[z] = np.sort(around, 0)[(2 * len(around)) // 3]
    return (alike < _APART * usual) & (usual > _TELLING), alike > _TOGETHER * usual


def _broad(places: np.ndarray) -> np.ndarray:
    """Chance makes small spots. A true fault reaches on to where the window first felt it."""
    share = cv2.blur(places.astype(np.float32), (WINDOW, WINDOW), borderType=cv2.BORDER_CONSTANT)
    core = (share > _BROAD).view(np.uint8)
    return np.asarray(cv2.dilate(core, np.ones((3 * WINDOW // 4 + 1,) * 2)) > 0)
