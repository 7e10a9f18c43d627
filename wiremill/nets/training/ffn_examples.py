"""Training examples for a flood-filling net: seeds, and the objects that they lie in."""

import numpy as np

from wiremill.nets.training.targets import Targets
from wiremill.volumes.box import Box, Triple

SEEDS = 4  # in a patch
_CANDIDATES = 64
# The paper's classes of the share of a field of view that the object fills.
_FILLS = (0.01, 0.02, 0.03, 0.04, 0.05, 0.06, 0.075, *np.arange(1, 10) / 10)


def choose_seeds(labels: np.ndarray, view: Triple, rng: np.random.Generator) -> np.ndarray:
    """A (z, y, x) array that numbers seeds from 1, in the cells of `labels`.

    As in Januszewski et al. 2018, each class of how much of a `view` the cell fills is as likely.
    """
    inner = labels != 0
    for axis, shift in ((1, 1), (1, -1), (2, 1), (2, -1)):
        inner &= labels == np.roll(labels, shift, axis)
    seeds, whole = np.zeros(labels.shape, np.uint8), Box.at((0, 0, 0), labels.shape)
    # Voxels taken at random would nearly all be in large cells.
    voxels = rng.permutation(np.flatnonzero(inner))[: 100 * _CANDIDATES]
    if not len(voxels):
        return seeds
    _, members, sizes = np.unique(labels.ravel()[voxels], return_inverse=True, return_counts=True)
    voxels = _sample(voxels, sizes[members] ** -0.5, _CANDIDATES, rng)
    fills = [
        (labels[(Box.around(place, view) & whole).within(whole)] == labels[place]).mean()
        for place in zip(*np.unravel_index(voxels, labels.shape), strict=True)
    ]
    classes = np.searchsorted(_FILLS, fills)
    voxels = _sample(voxels, 1 / np.bincount(classes)[classes], SEEDS, rng)
    # The training page shows the first, in the middle section.
    away = np.abs(voxels // labels[0].size - len(labels) // 2)
    seeds.ravel()[voxels[np.argsort(away, kind="stable")]] = np.arange(len(voxels)) + 1
    return seeds


def objects(labels: np.ndarray, seeds: np.ndarray, known: np.ndarray) -> Targets:
    """The (seed, z, y, x) mask of each seed's cell, and one (1, z, y, x) weight for all."""
    target = np.zeros((SEEDS, *labels.shape), np.float32)
    for number, cell in zip(seeds[seeds > 0], labels[seeds > 0], strict=True):
        target[number - 1] = labels == cell
    return target, (known & seeds.any())[None].astype(np.float32)


def _sample(
    items: np.ndarray, odds: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    return np.asarray(rng.choice(items, min(count, len(items)), False, odds / odds.sum()))
