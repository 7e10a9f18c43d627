"""The field from one section to those that are already aligned, from coarse to fine.

Block matching, a net and gradient descent fit one elastic mesh in turn. They are the methods of
"Alignment at 1024 nm & 64 nm" in Macrina et al.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from wiremill.alignment.correlation import band_pass, local_correlation
from wiremill.alignment.fine.block_matching import consistent, match_blocks
from wiremill.alignment.fine.composite import composite
from wiremill.alignment.fine.displacement_field import Field, sample
from wiremill.alignment.fine.elastic_mesh import Mesh
from wiremill.alignment.fine.gradient_descent import LIKENESS, descend
from wiremill.alignment.fine.knife_chatter import without_chatter
from wiremill.alignment.settings import PITCH, FieldSettings
from wiremill.alignment.window import Window

Proposer = Callable[[np.ndarray, np.ndarray], np.ndarray]  # two images to (y, x, 2) shifts
# Blocks hold only one node in sixteen, so they need a softer mesh than pixels do.
_BLOCK_STIFFNESS, _STIFFNESS = 0.02, 0.3
_YIELDS = 3  # times that strained links may weaken after one matching
_LIKENESS_UNKNOWN, _LEAST_LIKENESS = 0.2, 0.02  # so that every target has some say
_FADING = 0.6  # the weight of a reference beside that of the next nearer one


@dataclass(frozen=True, eq=False)
class View:
    """A section's (y, x) pixels, with NaN off sound tissue. Its sides are multiples of 16."""

    pixels: np.ndarray
    chatter: float | None = None

    @property
    def tissue(self) -> np.ndarray:
        return np.isfinite(self.pixels)

    @cached_property
    def detail(self) -> np.ndarray:
        detail = band_pass(self.pixels)
        return detail if self.chatter is None else without_chatter(detail, self.chatter)

    @cached_property
    def halved(self) -> "View":
        return View(cv2.resize(self.pixels, None, None, 0.5, 0.5, cv2.INTER_AREA), self.chatter)

    def reduced(self, scale: int) -> "View":
        return self.halved.reduced(scale // 2) if scale > 1 else self

    def moved(self, field: Field) -> "View":
        back = field.inverse(field.window)
        return View(back.warp(self.pixels, np.nan), self.chatter)


class Pairing:
    """Moves `source` onto `targets`, of which the nearest come first.

    `shifts` are those of the mesh's nodes so far: (node, 2), as x, y in pixels.
    """

    def __init__(self, source: View, targets: Sequence[View], settings: FieldSettings) -> None:
        self.source, self.targets, self.settings = source, targets, settings
        self.mesh = Mesh(source.tissue)
        self.shifts = np.zeros((np.prod(self.mesh.window.shape), 2))

    def align(self, propose: Proposer | None) -> Field:
        if "blocks" in self.settings.methods:
            farthest = min(self.settings.max_shift, max(self.source.pixels.shape) // 4)
            if farthest > 64:
                self.match(4, farthest // 4, self.targets)
            self.match(2, min(farthest, 64) // 2, self.targets)
            self.match(1, 8, self.targets[:3])
        if propose:
            pulled = (self._field().warp(target.pixels, np.nan) for target in self.targets)
            proposal = propose(self.source.pixels, composite(list(pulled)))
            weights = self.mesh.pooled(self.source.tissue.astype(np.float32))
            self.shifts = self.mesh.fit(weights, self.shifts + self.mesh.pooled(proposal), 1)
        if "refine" in self.settings.methods:
            if self.settings.methods == ("refine",):
                self.refine(2.0)
            self.refine(0.0)
        return self.mesh.field(self.shifts, PITCH)

    def match(self, scale: int, reach: int, voters: Sequence[View]) -> None:
        """Fit the mesh to blocks of pixels `scale` times as large, up to `reach` of those away."""
        source, *targets = (view.reduced(scale) for view in (self.source, *voters))
        small = Window.covering(self.source.pixels.shape, scale)
        places = small.pixels(self._field()(small.grid()))
        pulled = [sample(view.detail, places, 0) for view in targets]
        matches = consistent(match_blocks(source.detail, source.tissue, pulled, reach))
        nodes = np.rint(self.mesh.window.pixels(small.points(matches["point"]))).astype(int)
        nodes = np.ravel_multi_index(tuple(nodes.T[::-1]), self.mesh.window.shape, "clip")
        wanted, weights = self.shifts.copy(), np.zeros(len(self.shifts))
        wanted[nodes] += scale * matches["shift"]
        weights[nodes] = matches["weight"]
        weights *= self.mesh.alive.ravel()
        for _ in range(_YIELDS if weights.any() else 0):
            self.shifts = self.mesh.fit(weights, wanted, _BLOCK_STIFFNESS * self.settings.stiffness)
            if not (weaker := self.mesh.yielding(self.shifts)):
                break
            self.mesh = weaker

    def refine(self, blur: float) -> None:
        """Improve the mesh's shifts by gradient descent, on images blurred by `blur` pixels."""
        source, reference = self.source.detail, self._reference()
        if blur:
            source = blur * cv2.GaussianBlur(source, (0, 0), blur)
            reference = blur * cv2.GaussianBlur(reference, (0, 0), blur)
        stiffness = _STIFFNESS * self.settings.stiffness
        self.shifts = descend(self.mesh, self.shifts, source, reference, stiffness)

    def _field(self) -> Field:
        return self.mesh.field(self.shifts, 1)

    def _reference(self) -> np.ndarray:
        """The targets' mean, in which each counts where it has tissue that is like the source."""
        moved = self.source.moved(self.mesh.field(self.shifts, PITCH)).detail
        total, power = np.zeros((2, *moved.shape), np.float32)
        for distance, target in enumerate(self.targets):
            likeness = local_correlation(moved, target.detail, LIKENESS)
            likeness = np.nan_to_num(likeness, nan=_LIKENESS_UNKNOWN).clip(_LEAST_LIKENESS)
            weight = _FADING**distance * likeness * target.tissue
            total, power = total + weight * target.detail, power + weight
        return total / (power + 1e-9)
