"""Whether a boundary net suits an image, judged without any truth.

The net sees a few patches twice, the second time mirrored along every axis. Where it suits the
tissue, both answers are sure and alike, so their mean is near 0 or 1. `doubt` is how far it is not.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from wiremill.nets.contrast import is_blank, normalise
from wiremill.nets.inference.runner import Runner
from wiremill.nets.models import Model
from wiremill.volumes.box import Box, flip

# "Does the model suit the tissue?" in docs/reference/benchmarks.md says how these were chosen.
MOST_DOUBT = 0.45
_INVERTED = 0.85  # the share of the doubt that must at most be left when the image is inverted
_SHARPER = 0.9  # and that, when the net sees an image less shrunk
_PATCHES, _SIDE, _CUBIC_SIDE = 3, 128, 72
_PLACES = (0.5, 0.2, 0.8)  # along each axis
_MOST_MISSING = 0.3  # the share of a patch that may be masked or black
_RIM = (1, 6, 6)  # voxels at a patch's faces, where a net lacks context


@dataclass(frozen=True)
class Verdict:
    """A net's `doubt`, and if it does clearly better on the image `inverted` or `shrunk` less."""

    doubt: float
    inverted: bool
    shrunk: bool = False

    def warnings(self, already_inverted: bool) -> list[str]:
        if self.inverted and already_inverted:
            return ["the image's membranes are dark already; set `inputs.invert: false`"]
        if self.inverted:
            return [
                "the image's contrast seems inverted, with bright membranes, and its segmentation "
                "would be useless; set `inputs.invert: true`"
            ]
        if self.doubt > MOST_DOUBT:
            return [
                f"the boundary model does not suit this image (its doubt is {self.doubt:.2f}, and "
                f"over {MOST_DOUBT} expect many errors); check the voxel size and the alignment, "
                "then fit the model to your tissue with `wiremill adapt`"
            ]
        if self.shrunk:
            return [
                "the boundary model does better on this image when it is shrunk less, so thin "
                "cells may be lost; check the voxel size, and if it is right, let `wiremill adapt` "
                "choose the scale"
            ]
        return []


def judge(
    runner: Runner, patches: Sequence[np.ndarray], finer: Sequence[np.ndarray] = ()
) -> Verdict:
    """Judge a net on (z, y, x) `patches` at its voxel size, and on any with `finer` pixels.

    A net cannot doubt the cells that shrinking has wiped out, so doubt alone may miss that.
    """
    plain = doubt(runner, patches)
    reversed_doubt = doubt(runner, [-patch for patch in patches]) if plain > MOST_DOUBT else plain
    shrunk = bool(finer) and plain <= MOST_DOUBT and doubt(runner, finer) < _SHARPER * plain
    return Verdict(plain, reversed_doubt < _INVERTED * plain, shrunk)


def doubt(runner: Runner, patches: Sequence[np.ndarray]) -> float:
    """A net's doubt about some (z, y, x) `patches` of an image, from 0 to 1.

    It is the variance that the net's answers leave, over that which their mean would leave.
    """
    assert isinstance(runner.model, Model)
    twice, margin, parts = replace(runner, orientations=2), runner.model.card.margin, []
    for patch in patches:
        inner = (
            slice(n, -n) if side > 3 * n else slice(None)
            for n, side in zip(_RIM, patch.shape, strict=True)
        )
        parts.append(twice(normalise(patch)[None])[:3, *inner].ravel())
    answers = np.clip((np.hstack(parts) - margin) / (1 - 2 * margin), 0, 1)
    mean = answers.mean(dtype=float)
    return float((np.mean(answers * (1 - answers)) + 1e-6) / (mean * (1 - mean) + 1e-6))


def sample(read: Callable[[Box], np.ndarray], bounds: Box, runner: Runner) -> list[np.ndarray]:
    """A few patches of tissue from fixed places of `bounds`. `read` gives NaN under a mask."""
    assert isinstance(runner.model, Model)
    card, side = runner.model.card, _CUBIC_SIDE if runner.isotropic else _SIDE
    shape = np.minimum((flip(card.patch)[0], side, side), bounds.shape)
    room = np.subtract(bounds.shape, shape)
    taken, patches = list[Box](), list[np.ndarray]()
    diagonal_first = sorted(itertools.product(_PLACES, repeat=3), key=lambda at: len(set(at)))
    for place in diagonal_first:
        box = Box.at(bounds.start + (room * place).astype(int), shape)
        if len(patches) == _PATCHES or any((box & other).size > box.size / 3 for other in taken):
            continue
        taken.append(box)
        patch = read(box)
        if not is_blank(patch) and (np.isnan(patch) | (patch == 0)).mean() <= _MOST_MISSING:
            y, x = -shape[1:] % card.architecture.unit
            patches.append(np.pad(patch, [(0, 0), (0, y), (0, x)], "symmetric"))
    return patches


def patches_of(image: np.ndarray, runner: Runner) -> list[np.ndarray]:
    bounds = Box.at((0, 0, 0), image.shape)
    return sample(lambda box: image[box.within(bounds)], bounds, runner)
