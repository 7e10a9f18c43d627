"""What forbids a merge. A constraint reads only the two objects and their contact."""

from typing import NamedTuple

import numpy as np

from wiremill.segmentation.annotations import CLASSES
from wiremill.segmentation.jit import kernel
from wiremill.segmentation.settings import SemanticConstraint, SizeConstraint
from wiremill.segmentation.weights import weight

REASONS = ("", "size", "semantic", "somata")
_SIZE, _SEMANTIC, _SOMATA = 1, 2, 3
_SOMA, _AXON, _DENDRITE, _GLIA = 1, 2, 3, 4
_CLASH = np.zeros((len(CLASSES), len(CLASSES)), bool)
_CLASH[_GLIA, [_SOMA, _AXON, _DENDRITE]] = _CLASH[_AXON, [_DENDRITE, _SOMA]] = True
_CLASH |= _CLASH.T


class MergeLimits(NamedTuple):
    """The constraints' settings for a kernel. Each applies under a mean weight of its `below`."""

    size_below: int
    size_both: int
    size_one: int
    class_below: int
    class_voxels: int
    class_share: float

    @classmethod
    def of(cls, size: SizeConstraint, semantic: SemanticConstraint) -> "MergeLimits":
        by_size = weight(size.below), size.both, size.one
        return cls(*by_size, weight(semantic.below), semantic.voxels, semantic.share)


class Totals(NamedTuple):
    """How many of each an object holds, (object,). `classes` are its voxels, (object, class)."""

    voxels: np.ndarray
    supervoxels: np.ndarray
    somata: np.ndarray
    classes: np.ndarray


@kernel
def objection(a: int, b: int, mean: np.int64, totals: Totals, limits: MergeLimits) -> int:
    """The index of the first of `REASONS` against merging the objects `a` and `b`, or 0.

    The rules are those of "Agglomeration" in Macrina et al. 2021. `mean` is the weight of their
    contact, rounded down.
    """
    voxels, supervoxels, somata, classes = totals
    fewer, more = min(supervoxels[a], supervoxels[b]), max(supervoxels[a], supervoxels[b])
    if mean < limits.size_below and fewer > limits.size_both and more > limits.size_one:
        return _SIZE
    if mean < limits.class_below:
        kinds = class_of(classes[a], voxels[a], limits), class_of(classes[b], voxels[b], limits)
        if _CLASH[kinds]:
            return _SEMANTIC
    return _SOMATA if somata[a] and somata[b] else 0


@kernel
def class_of(counts: np.ndarray, voxels: int, limits: MergeLimits) -> int:
    """An object's index in `CLASSES`, from its voxels in each; 0 if it is too small or mixed."""
    if voxels < limits.class_voxels or not len(counts):
        return 0
    commonest = 1 + np.argmax(counts[1:])
    return int(commonest) if counts[commonest] / voxels >= limits.class_share else 0


@kernel
def classify(classes: np.ndarray, voxels: np.ndarray, limits: MergeLimits) -> np.ndarray:
    kinds = np.empty(len(voxels), np.uint8)
    for item in range(len(voxels)):
        kinds[item] = class_of(classes[item], voxels[item], limits)
    return kinds
