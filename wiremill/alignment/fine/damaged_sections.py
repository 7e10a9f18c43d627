"""Sections together with their defects, before or after fine alignment."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage

from wiremill.alignment.fine.defects import long_tears
from wiremill.alignment.fine.displacement_field import Field, sample
from wiremill.alignment.fine.pairwise_field import View
from wiremill.alignment.fine.sound_tissue import without_sound_tissue
from wiremill.alignment.settings import PITCH
from wiremill.alignment.window import Window, coarsened
from wiremill.volumes.box import Box

_EDGE = (1, 13, 13)  # so near the end of the data, a field may tear where the tissue did not


@dataclass(frozen=True, eq=False)
class DamagedSections:
    """A stack and its masks, all (z, y, x).

    `pixels` have NaN where there are no data, and `tissue` on defects too. `seams` are where a
    field is torn, which is all that a closed crack leaves.
    """

    pixels: np.ndarray
    tissue: np.ndarray
    tears: np.ndarray
    resin: np.ndarray
    seams: np.ndarray

    def moved(self, fields: Iterable[Field], box: Box) -> Self:
        """The rows and columns of `box` in the aligned frame, to which `fields` lead."""
        points, parts = Window.of(box).grid(), []
        for z, field in enumerate(fields):
            back = field.inverse(Window.of(coarsened(box, PITCH), PITCH))
            places = back(points)
            images = (sample(image[z], places, np.nan) for image in (self.pixels, self.tissue))
            defects = self.tears[z], self.resin[z]
            masks = (sample(mask.astype("f4"), places, 0) > 0.5 for mask in defects)
            seam = sample(back.torn().astype(np.float32), back.window.pixels(points)) > 0.5
            parts.append((*images, *masks, seam))
        return type(self)(*map(np.stack, zip(*parts, strict=True)))

    def judged(self, pixel: float) -> Self:
        """The aligned stack, less the defects that match their neighbours. `pixel` is in nm."""
        tears, resin = without_sound_tissue(self.pixels, self.tears, self.resin)
        tears = long_tears(tears, tears, pixel)
        tissue = np.where(tears | resin, np.float32("nan"), self.pixels)
        seams = self.seams & ~ndimage.maximum_filter(np.isnan(self.pixels), _EDGE)
        return replace(self, tissue=tissue, tears=tears, resin=resin, seams=seams)


def detail_of(tissue: np.ndarray, chatter: float | None) -> np.ndarray:
    """The band-passed (z, y, x) `tissue`. `chatter` is the angle of knife marks in degrees."""
    return np.stack([View(section, chatter).detail for section in tissue])
