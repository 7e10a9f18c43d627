"""The fields of view of a flood-filling net, and where they move."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wiremill.volumes.box import Triple, triple


def logit(probability: float) -> float:
    return math.log(probability / (1 - probability))


SURE = logit(0.95)  # a map starts at this on its seed, and at minus this elsewhere


@dataclass(frozen=True)
class Views:
    """Fields of view of `shape` that move by `step`, both in z, y, x voxels.

    Arrays are padded by half a view, so a view's centre in the volume is its corner in them.
    """

    shape: Triple
    step: Triple

    @cached_property
    def centre(self) -> Triple:
        return triple(side // 2 for side in self.shape)

    @property
    def padding(self) -> list[tuple[int, int]]:
        return [(side // 2, (side - 1) // 2) for side in self.shape]

    def at(self, place: Triple) -> tuple[slice, ...]:
        """The index, in a padded array, of the view that is centred on `place`."""
        return tuple(slice(a, a + side) for a, side in zip(place, self.shape, strict=True))

    def moves(self, logits: np.ndarray, place: Triple, least: float) -> list[Triple]:
        """Where the view at `place` may move, surest first (Januszewski et al. 2018).

        On each face of the box one step around, that is the highest of the view's (z, y, x)
        `logits`, if it reaches `least`.
        """
        found = []
        for face, corner, off_centre in self._faces:
            values = logits[face]
            best = np.unravel_index((values.clip(None, SURE) - off_centre).argmax(), values.shape)
            if values[best] >= least:
                found.append((-values[best], triple(corner + place + best)))
        return [target for _, target in sorted(found)]

    @cached_property
    def _faces(self) -> list[tuple[tuple[slice, ...], np.ndarray, np.ndarray]]:
        """Each face's index in a view, its corner as seen from the centre, and what breaks ties."""
        faces, step = [], np.array(self.step)
        for axis, side in np.ndindex(3, 2):
            low, high = -step, step + 1
            low[axis] = step[axis] * (2 * side - 1)
            high[axis] = low[axis] + 1
            off_centre = np.square(np.mgrid[tuple(map(slice, low, high))].T / step).T.sum(0) / 100
            faces.append(
                (tuple(map(slice, low + self.centre, high + self.centre)), low, off_centre)
            )
        return faces
