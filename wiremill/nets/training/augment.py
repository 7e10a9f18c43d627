"""The ten augmentations of "Dataset augmentation" in Macrina et al., and how they combine."""

from collections.abc import Callable
from typing import Annotated

import numpy as np
from numpy.random import Generator
from pydantic import Field

from wiremill.engine.settings import Count, Fraction, Settings
from wiremill.nets.contrast import normalise
from wiremill.nets.training.microscopes import vary_grain, vary_stain
from wiremill.nets.training.patch_geometry import PatchGeometry
from wiremill.volumes.box import Triple

_SIGNS = np.array([-1, 1], np.float32)
_SLIPS = 0.3  # the share of misalignments that are slips; the others are steps
_JITTER = 2.0  # the largest deviation of the sections' shifts, in pixels
_SHALLOWEST = 5  # a defect needs good sections on both sides


class Augmentation(Settings):
    """How training patches are varied. A share is that of the patches that get it."""

    flips: bool = True
    """Flip along each axis, and rotate by right angles within sections."""
    contrast: bool = True
    """Vary brightness, contrast, gamma and noise."""
    warp: Fraction = 0.5
    """Rotate, shear, twist, scale and tilt."""
    blur: Fraction = 0.2
    """Put sections out of focus, wholly or in part."""
    defects: Fraction = 0.4
    """One of: misalignment, missing sections, both, lost sections, lost and missing sections."""
    shifts: Annotated[tuple[Count, ...], Field(min_length=1)] = (3, 6, 12)
    """Each misalignment is of at most one of these, in voxels. The paper has 10, 30 and 50."""
    sections: Count = 2
    """The most single sections that go missing or out of focus in a patch. The paper has 7."""
    zoom: Annotated[float, Field(ge=1, le=3)] = 1
    """Make pixels up to this many times larger or smaller. Small changes are the most frequent."""
    thick: Fraction = 0
    """Leave out every other section, as if they were cut twice as thick."""
    jitter: Fraction = 0
    """Shift every section by a pixel or two, as an imperfect alignment does."""
    grain: Fraction = 0
    """Blur or sharpen, and add the noise of another microscope."""
    stain: Fraction = 0
    """Bend the scale of grey values, and stain unevenly."""


PLAIN = Augmentation(flips=False, contrast=False, warp=0, blur=0, defects=0)


def draw_geometry(shape: Triple, settings: Augmentation, rng: Generator) -> PatchGeometry:
    geometry = PatchGeometry.plain(shape)
    # An augmentation that is off draws no random number, so it changes no other.
    if settings.zoom > 1:
        geometry.points *= settings.zoom ** rng.triangular(-1, 0, 1)
    if settings.thick and rng.random() < settings.thick:
        geometry.sections *= 2
    if settings.jitter and rng.random() < settings.jitter:
        shifts = rng.normal(0, rng.uniform(0, _JITTER), geometry.slips.shape)
        geometry.points += np.rint(shifts).astype(np.float32)
    if rng.random() < settings.warp:
        warp(geometry, rng)
    if rng.random() < settings.blur:
        defocus(geometry, settings, rng)
    if rng.random() < settings.defects and geometry.depth >= _SHALLOWEST:
        # Never two: a missing section beside a step would hide on which side of it the step is.
        defect = rng.choice(len(DEFECTS), p=list(DEFECTS.values()))
        list(DEFECTS)[defect](geometry, settings, rng)
        geometry.fill = rng.choice([np.nan, 0, rng.random()])
    if settings.flips:
        flip_and_turn(geometry, rng)
    return geometry


def flip_and_turn(geometry: PatchGeometry, rng: Generator) -> None:
    """Put the patch in one of the 16 orientations that keep sections as sections."""
    geometry.sections *= rng.choice([-1, 1])
    geometry.points = geometry.points[:: rng.choice([-1, 1])] * rng.choice(_SIGNS, (2, 1, 1, 1))


def warp(geometry: PatchGeometry, rng: Generator) -> None:
    (y, x), side = geometry.points, max(geometry.missing.shape[1:])
    tilt = 1 + rng.uniform(-0.1, 0.1) * y / side + rng.uniform(-0.1, 0.1) * x / side
    y, x = y * 1.2 ** rng.uniform(-1, 1) / tilt, x * 1.2 ** rng.uniform(-1, 1) / tilt
    x = x + rng.uniform(-0.1, 0.1) * y
    twist = rng.uniform(-0.01, 0.01) * geometry.sections[:, None, None]
    turn = (rng.uniform(0, 2 * np.pi) + twist).astype(np.float32)
    geometry.points = np.stack(
        [y * np.cos(turn) - x * np.sin(turn), y * np.sin(turn) + x * np.cos(turn)]
    )


def defocus(geometry: PatchGeometry, settings: Augmentation, rng: Generator) -> None:
    for z in _some_sections(geometry, settings, rng):
        geometry.blurs.append((z, _whole_or_part(geometry, rng), rng.uniform(0.5, 3)))


def misalign(geometry: PatchGeometry, settings: Augmentation, rng: Generator) -> None:
    (slip if rng.random() < _SLIPS else step)(geometry, settings, rng)


def step(geometry: PatchGeometry, settings: Augmentation, rng: Generator) -> None:
    """From one section on, the image and the truth are both shifted."""
    geometry.points[:, rng.integers(1, geometry.depth) :] += _shift(settings, rng)


def slip(geometry: PatchGeometry, settings: Augmentation, rng: Generator) -> None:
    """Slip interpolation: one section of the image is shifted, and the truth stays smooth."""
    geometry.slips[:, [rng.integers(1, geometry.depth - 1)]] = _shift(settings, rng)


def miss(geometry: PatchGeometry, settings: Augmentation, rng: Generator) -> None:
    """Single sections, and now and then two in a row, are wholly or partly blank."""
    for z in _some_sections(geometry, settings, rng):
        geometry.missing[z] = _whole_or_part(geometry, rng)
    if rng.random() < 0.3:
        geometry.missing[rng.integers(geometry.depth - 1) :][:2] |= _whole_or_part(geometry, rng)


def misalign_and_miss(geometry: PatchGeometry, settings: Augmentation, rng: Generator) -> None:
    """A step hidden by one or two missing sections, through which the truth moves evenly."""
    count = rng.choice([1, 1, 2])
    first = rng.integers(1, geometry.depth - count)
    geometry.missing[first : first + count] = True
    share = np.clip((np.arange(geometry.depth) - first + 1) / (count + 1), 0, 1)
    geometry.points += np.rint(_shift(settings, rng) * share[:, None, None]).astype(np.float32)


def lose(geometry: PatchGeometry, settings: Augmentation, rng: Generator) -> None:
    """One section, or two in a row, or both, are gone from the image and the truth."""
    for count in ((1,), (1,), (2,), (1, 2))[rng.integers(4)]:
        geometry.sections[rng.integers(1, geometry.depth) :] += count


def lose_and_miss(geometry: PatchGeometry, settings: Augmentation, rng: Generator) -> None:
    """Three sections become one blank one, whose truth is the middle one's."""
    z = rng.integers(1, geometry.depth - 1)
    geometry.sections[:z] -= 1
    geometry.sections[z + 1 :] += 1
    geometry.missing[z] = True


DEFECTS: dict[Callable[[PatchGeometry, Augmentation, Generator], None], float] = {
    misalign: 0.4,
    miss: 0.25,
    misalign_and_miss: 0.1,
    lose: 0.2,
    lose_and_miss: 0.05,
}


def vary_look(pixels: np.ndarray, settings: Augmentation, rng: Generator) -> np.ndarray:
    """The net's input for the (z, y, x) `pixels` of a patch, in which NaN is masked."""
    image = normalise(pixels)
    for share, vary in ((settings.stain, vary_stain), (settings.grain, vary_grain)):
        if share and rng.random() < share:
            image = normalise(np.where(np.isnan(pixels), np.nan, vary(image, rng)))
    return vary_contrast(image, rng) if settings.contrast else image


def vary_contrast(image: np.ndarray, rng: Generator) -> np.ndarray:
    """Vary the brightness, contrast, gamma and noise of a normalised image."""
    sections = (len(image), 1, 1)
    image = image + rng.uniform(-0.08, 0.08) * (np.minimum(image**2, 9) - 1)
    image = image * rng.uniform(0.85, 1.15, sections) * rng.uniform(0.85, 1.15)
    image += rng.normal(0, 0.1, sections) + rng.normal(0, 0.1)
    noise = rng.standard_normal(image.shape, np.float32) * max(rng.uniform(-0.3, 0.3), 0)
    return np.asarray(image + noise, np.float32)


def _shift(settings: Augmentation, rng: Generator) -> np.ndarray:
    most = rng.choice(settings.shifts)
    return rng.integers(-most, most + 1, (2, 1, 1, 1)).astype(np.float32)


def _some_sections(geometry: PatchGeometry, settings: Augmentation, rng: Generator) -> np.ndarray:
    return rng.permutation(geometry.depth)[: rng.integers(settings.sections) + 1]


def _whole_or_part(geometry: PatchGeometry, rng: Generator) -> np.ndarray:
    """A (y, x) mask of all of a section, or of what lies on one side of a line through it."""
    angle = rng.uniform(0, 2 * np.pi)
    across = np.tensordot([np.sin(angle), np.cos(angle)], np.indices(geometry.missing.shape[1:]), 1)
    return across >= np.quantile(across, 0 if rng.random() < 0.5 else rng.uniform(0.2, 0.8))
