"""Train a boundary net further, for a given time, on paint and on its own guesses."""

import itertools
import json
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from wiremill.adaptation.painted import Paint
from wiremill.adaptation.pseudo_labels import Guess
from wiremill.errors import WiremillError
from wiremill.nets.device import best_device, mixed_precision
from wiremill.nets.inference.predictor import load_weights
from wiremill.nets.models import Model
from wiremill.nets.tasks import MYELIN
from wiremill.nets.training import targets
from wiremill.nets.training.augment import Augmentation, draw_geometry, vary_look
from wiremill.nets.training.examples import Example
from wiremill.nets.training.losses import Supervised
from wiremill.nets.training.optimiser import Optimiser, rate_share
from wiremill.nets.training.patch_geometry import covered
from wiremill.nets.training.prefetch import prefetched
from wiremill.volumes.box import Box, Triple, flip
from wiremill.volumes.resample import mirrored

_RATE, _WARM_UP = 0.0008, 0.05  # as in training, but gentler
_PAINTED, _GUESSED = 3.0, (0.3, 0.3, 0.6)  # an edge's weight; a guess's by x, y, z
_LONG_RANGE = 0.25
_ON_PAINT = 0.85  # the share of patches that are centred near paint
_AUGMENT = Augmentation(defects=0.15, blur=0.1, zoom=1.25, jitter=0.3, grain=0.3, stain=0.3)
_AUGMENT_CUBIC = _AUGMENT.model_copy(update={"defects": 0, "jitter": 0, "blur": 0})


@dataclass(frozen=True, eq=False)
class Material:
    """A (z, y, x) image with all that is known or guessed of it."""

    image: np.ndarray
    paint: Paint
    guess: Guess

    @cached_property
    def painted(self) -> np.ndarray:
        return np.flatnonzero(self.paint.sheets)

    def with_z_along(self, axis: int) -> "Material":
        arrays = self.image, self.paint.cells, self.paint.sheets, self.guess.strict, self.guess.bold
        image, cells, sheets, strict, bold = (array.swapaxes(0, axis) for array in arrays)
        return Material(image, Paint(cells, sheets), Guess(strict, bold))


class Tuning:
    """Trains a boundary net for `seconds` in all, over any number of calls of `train`."""

    def __init__(self, start: Model, seconds: float) -> None:
        self.card, self.device, self.seconds = start.card, best_device(), seconds
        self.objective, self.used, self.steps = Supervised(start.card), 0.0, 0
        self.net = load_weights(self.objective.net, start)
        # Batch norms stay fixed: the statistics of a few patches of one block would mislead.
        self.objective.eval().to(self.device, memory_format=torch.channels_last_3d)  # type: ignore[call-overload]
        self.optimiser = Optimiser(self.net)
        far = (flip(json.loads(head)) for head in start.card.heads[3:] if head != MYELIN)
        self.offsets: tuple[Triple, ...] = (*targets.NEAREST, *far)

    def train(self, materials: Sequence[Material], until: float) -> None:
        """Go on until the share `until` of the time is used, and for one step at least."""
        if self.card.architecture.isotropic:  # painted sections then teach all three axes
            materials = [block.with_z_along(axis) for block in materials for axis in range(3)]
        sizes = np.array([len(block.painted) or 1 for block in materials])

        def draw(step: int) -> Example:
            rng = np.random.default_rng(step)
            return self._draw(materials[rng.choice(len(sizes), p=sizes / sizes.sum())], rng)

        with prefetched(draw, itertools.count(self.steps), self.device) as examples:
            while True:
                began = time.monotonic()
                self._learn(next(examples))
                self.used, self.steps = self.used + time.monotonic() - began, self.steps + 1
                if self.used >= until * self.seconds:
                    return

    def inputs(self, materials: Sequence[Material], count: int) -> list[np.ndarray]:
        """The inputs of `count` examples such as it trains on, for calibration."""
        rng = np.random.default_rng(0)
        return [self._draw(materials[n % len(materials)], rng)[0] for n in range(count)]

    def _learn(self, example: Example) -> None:
        parts = (torch.from_numpy(part[None]).to(self.device) for part in example)
        with mixed_precision(self.device, "auto"):
            loss = self.objective(*parts)[1]
        if not loss.isfinite():
            raise WiremillError(f"training diverged at step {self.steps}")
        self.optimiser.step(loss, _RATE * rate_share(self.used / self.seconds, _WARM_UP))

    def _draw(self, material: Material, rng: np.random.Generator) -> Example:
        patch, bounds = flip(self.card.patch), Box.at((0, 0, 0), material.image.shape)
        centre = rng.integers(bounds.shape)
        if len(material.painted) and rng.random() < _ON_PAINT:
            centre = np.array(np.unravel_index(rng.choice(material.painted), bounds.shape))
            centre += rng.integers(-np.floor_divide(patch, 4), np.floor_divide(patch, 4) + 1)
        margin = np.minimum(np.floor_divide(patch, 3), np.subtract(bounds.shape, 1) // 2)
        centre = centre.clip(margin, np.subtract(bounds.shape, 1) - margin)
        augment = _AUGMENT_CUBIC if self.card.architecture.isotropic else _AUGMENT
        geometry = draw_geometry(patch, augment, rng)
        box = Box.at(centre + geometry.reach().start, geometry.reach().shape)
        at, inside = np.ix_(*mirrored(box, bounds)), covered(box, bounds)
        paint, guess = material.paint, material.guess
        arrays = paint.cells[at], paint.sheets[at] * inside, guess.strict[at], guess.bold[at]
        cells, sheets, strict, bold, inside = geometry.truth(*arrays, inside)
        paint, guess = Paint(cells, sheets), Guess(strict, bold)
        target, weight = edge_targets(paint, guess, inside, self.offsets)
        if MYELIN in self.card.heads:  # of which paint says nothing
            target, weight = np.insert(target, 3, 0, 0), np.insert(weight, 3, 0, 0)
        image = vary_look(geometry.image(material.image[at]), augment, rng)
        return image[None].astype(np.float32), targets.soften(target, self.card.margin), weight


def edge_targets(
    paint: Paint, guess: Guess, inside: np.ndarray, offsets: Sequence[Triple]
) -> targets.Targets:
    """The (offset, z, y, x) targets and weights: the paint's where it decides, else the guess's."""
    painted, both_inside = targets.affinities(paint.cells, inside, offsets)
    in_one_sheet = targets.affinities(paint.sheets, inside, offsets)[0]
    membrane = (paint.sheets > 0) & (paint.cells == 0)
    off_membranes = targets.affinities(~membrane, inside, offsets)[0]
    decided = np.maximum(in_one_sheet, 1 - off_membranes) * both_inside

    bold = targets.affinities(guess.bold, inside, offsets)[0]
    strict = targets.affinities(guess.strict, inside, offsets)[0]
    trust = [*_GUESSED, *(_GUESSED[2 if z else 0] for z, _, _ in offsets[3:])]
    guessed = (bold == strict) * both_inside * np.reshape(trust, (-1, 1, 1, 1))

    target = np.where(decided > 0, painted, bold)
    weight = targets.rebalance(target, np.where(decided > 0, _PAINTED, guessed))
    thin = np.where(paint.sheets > 0, targets.thinness(paint.cells), targets.thinness(guess.bold))
    weight *= 1 + target * (thin - 1)
    weight[3:] *= _LONG_RANGE
    return target, weight
