"""Sparsely painted tissue classes, balanced as in Januszewski et al. 2018."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from wiremill.errors import WiremillError
from wiremill.nets.tasks import HEADS, check_tissue
from wiremill.nets.training import targets
from wiremill.volumes.box import Box, Resolution, triple
from wiremill.volumes.grid import Grid
from wiremill.volumes.layer import Layer
from wiremill.volumes.resample import read_nearest

CHUNK = (8, 64, 64)  # of the net's voxels, each of which may be hundreds of the image's
Strokes = dict[int, np.ndarray]  # for each painted class, some of its voxels as rows of z, y, x
_KEPT = 256  # voxels of a class in a chunk
_RAREST = 0.15  # a class weighs as if it had at least this share of a patch's paint


@dataclass(frozen=True)
class Paint:
    """A `layer` of classes of any size and voxel size, on voxels of `voxel` nm; 0 beyond it.

    People paint single sections, so a voxel takes its class from whichever of its sections has one.
    """

    layer: Layer
    voxel: Resolution

    def __post_init__(self) -> None:
        if self.layer.channels != 1 or np.dtype(self.layer.dtype).kind == "f":
            raise WiremillError(f"{self.layer.store} must have one channel of whole numbers")

    @property
    def bounds(self) -> Box:
        ratio, painted = np.divide(self.layer.resolution, self.voxel), self.layer.bounds
        return Box(triple(np.floor(painted.start * ratio)), triple(np.ceil(painted.stop * ratio)))

    def read(self, box: Box) -> np.ndarray:
        layer, (z, y, x) = self.layer, self.voxel
        looks = math.ceil(z / layer.resolution[0])  # so many in a voxel miss no section
        fine = Box(*(triple(np.multiply(end, (looks, 1, 1))) for end in (box.start, box.stop)))
        voxel = z / looks, y, x
        ends = np.multiply([layer.bounds.start, layer.bounds.stop], layer.resolution) / voxel
        inside = fine & Box(*map(triple, np.ceil(ends - 0.5)))
        classes = np.zeros(fine.shape, np.uint8)
        if inside.size:
            painted = read_nearest(layer, inside, voxel)
            classes[inside.within(fine)] = check_tissue(painted, layer.store)
        seen = classes.reshape(-1, looks, *box.shape[1:])
        highest = seen.max(1, keepdims=True)
        return np.asarray(highest[:, 0] * ((seen == highest) | (seen == 0)).all(1))


def find_strokes(read: Callable[[Box], np.ndarray], bounds: Box) -> Strokes:
    found = defaultdict(list)
    for box in Grid(bounds, CHUNK) if bounds.size else ():
        classes = read(box)
        for number in np.unique(classes[classes > 0]).tolist():
            voxels = np.argwhere(classes == number) + box.start
            picks = np.linspace(0, len(voxels) - 1, min(len(voxels), _KEPT), dtype=int)
            found[number].append(voxels[picks])
    return {number: np.vstack(found[number]) for number in sorted(found)}


def pick(strokes: Strokes, rng: np.random.Generator) -> np.ndarray:
    """A painted voxel. Each class is as likely, however little of it there is."""
    return np.asarray(rng.choice(strokes[rng.choice(list(strokes))]))


def untaught(painted: Collection[int]) -> tuple[str, ...]:
    """The names of the classes whose numbers are not among `painted`."""
    names = HEADS["tissue"]
    taught = [name for number, name in enumerate(names, 1) if number in painted]
    if names[0] not in taught or len(taught) < 2:
        raise WiremillError(
            f"the paint has only {' and '.join(taught)}; it needs {names[0]}, which is 1 and "
            "stands for all the rest, and at least one other class"
        )
    return tuple(name for name in names if name not in taught)


def lesson(classes: np.ndarray) -> targets.Targets:
    """The targets for (z, y, x) `classes`. Those present weigh about alike, and 0 nothing."""
    numbers = range(1, len(HEADS["tissue"]) + 1)
    counts = np.bincount(classes.ravel())
    counts[0] = 0
    weights = (counts > 0) / np.maximum(counts, max(_RAREST * counts.sum(), 1))
    weights *= classes.size / max(float(weights @ counts), 1e-12)
    return targets.masks([classes == number for number in numbers], weights[classes])
