"""Serial alignment: one patch, section by section, through a block of sections."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import ndimage

from wiremill.alignment.drift import drift
from wiremill.alignment.fine.displacement_field import Field
from wiremill.alignment.fine.pairwise_field import Pairing, Proposer, View
from wiremill.alignment.settings import PITCH, FieldSettings
from wiremill.alignment.window import Window

_COARSE = 16  # pixels between the points at which drift is worked out
_BARELY_DAMAGED = 0.0005  # the share of defects at which a section has half its say in the frame
_LEAST_TISSUE = 0.02  # a section with a smaller share is blank
# The anchor has the highest share of tissue, less these.
_DAMAGE_COST = 20  # for its share of defects, as a thin tear spoils much around it
_OFF_CENTRE_COST = 0.1  # for its distance from the middle, as errors add up away from it


def align_series(
    pixels: np.ndarray,
    damage: np.ndarray,
    held: Mapping[int, Field],
    settings: FieldSettings,
    slope: float,
    propose: Proposer | None,
    bends: Sequence[Field],
) -> list[Field]:
    """Each section's field into the aligned frame, in pixels.

    As in "Alignment at 1024 nm & 64 nm" of Macrina et al., each is moved onto several that are
    already aligned. The soundest is the anchor, because all others would have to copy a tear in it.

    - `pixels`: (section, y, x), with NaN where there is no sound tissue.
    - `damage`: (section,), each one's share of defects.
    - `held`: the fields that are already fixed, by their sections' numbers.
    - `slope`: the tissue's usual slant in pixels a section, by which drift is told.
    - `propose`: the net, if it is among the methods.
    - `bends`: how rough alignment deformed each, so that sound sections alone set the frame.
    """
    window = Window.covering(pixels[0].shape, PITCH)
    tissue = np.array([np.isfinite(section).mean() for section in pixels])
    sound = tissue > _LEAST_TISSUE
    usable, still = np.flatnonzero(sound), Field(np.zeros((*window.shape, 2), "f4"), window)
    if not len(usable):
        return [held.get(n, still) for n in range(len(pixels))]
    off_centre = np.abs(np.arange(len(pixels)) / len(pixels) - 0.5)
    soundness = tissue - _DAMAGE_COST * damage - _OFF_CENTRE_COST * off_centre
    fields = dict(held) or {int(usable[soundness[usable].argmax()]): still}

    def nearest(number: int) -> list[int]:
        placed = (n for n in fields if n != number and sound[n])
        return sorted(placed, key=lambda n: abs(n - number))[: settings.votes]

    aligned: dict[int, View] = {}
    anchor = min(fields)
    waiting = set(usable.tolist()) - set(fields)
    for number in sorted(waiting, key=lambda n: (n < anchor, abs(n - anchor))):
        aligned = {
            n: aligned.get(n) or View(pixels[n], settings.chatter).moved(fields[n])
            for n in nearest(number)
        }
        pairing = Pairing(View(pixels[number], settings.chatter), [*aligned.values()], settings)
        fields[number] = pairing.align(propose) if aligned else still
    series = [fields.get(n, still) for n in range(len(pixels))]
    if held:
        return series
    say = sound / (1 + (damage / _BARELY_DAMAGED) ** 2)
    say /= say.max()
    # Rough alignment bends a sound section towards a torn one as much as the other way round.
    shifts = np.stack([bend.shifts for bend in bends])
    shared = np.average(shifts, 0, sound) - np.average(shifts, 0, say)
    back = Field(shared.astype(np.float32), bends[0].window)
    return [field.then(back) for field in _without_drift(series, say * tissue, slope)]


def _without_drift(fields: list[Field], weights: np.ndarray, slope: float) -> list[Field]:
    """Each section's field, less the shift that grows slowly along z. `weights` is (section,)."""
    coarse = Window.covering(tuple(np.multiply(fields[0].window.shape, PITCH)), _COARSE)
    shifts = np.stack([field.resampled(coarse).shifts for field in fields])
    drifts = ndimage.gaussian_filter(drift(shifts, weights, slope), (0, 1, 1, 0), mode="nearest")
    return [
        field.then(Field(-drifted.astype(np.float32), coarse)) if weight else field
        for field, drifted, weight in zip(fields, drifts, weights, strict=True)
    ]
