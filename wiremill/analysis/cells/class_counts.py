"""Counts of a cell's voxels by class, as records that add up alike however a volume is cut.

A record's `kind` is an index in `CLASSES`: the cell has `value` voxels of that class in the bin at
`place`, z, y, x. Or it is `SOMA_POINT` or `MARK`: the voxel at `place` is one, numbered `value`.
"""

from collections.abc import Iterator

import numpy as np

from wiremill.segmentation.annotations import CLASSES
from wiremill.volumes.box import Box, Resolution
from wiremill.volumes.rows import encode_runs, fold, groups

SIGHTING = np.dtype([("kind", "u1"), ("place", "<i4", 3), ("value", "<u4")])
SOMA_POINT, MARK = len(CLASSES), len(CLASSES) + 1
_BIN = 250.0  # nm, about a thin neurite's width

Seen = tuple[np.ndarray, np.ndarray]  # labels, and a record for each


def bin_sides(resolution: Resolution) -> np.ndarray:
    """A bin's z, y, x size in voxels. Bins start at voxel 0, whatever the box and the chunk."""
    return np.rint(_BIN / np.array(resolution)).clip(1).astype(int)


def count_classes(labels: np.ndarray, classes: np.ndarray, box: Box, sides: np.ndarray) -> Seen:
    """The voxels of each label and class in each bin. Both arrays are (z, y, x), and fill `box`."""
    bins = [np.arange(a, b) // n for a, b, n in zip(box.start, box.stop, sides, strict=True)]
    first = np.array([along[0] for along in bins])
    shape = (int(labels.max()) + 1, *(along[-1] - along[0] + 1 for along in bins), len(CLASSES))
    places = np.ix_(*(along - along[0] for along in bins))
    keys, counts = encode_runs(np.ravel_multi_index((labels, *places, classes), shape))
    totals = fold({"key": keys, "count": counts}, ("key",), {"count": np.add})
    owners, *place, kinds = np.unravel_index(totals["key"], shape)
    return owners, records(kinds, np.transpose(place) + first, totals["count"])


def find_points(labels: np.ndarray, box: Box, voxels: np.ndarray, kind: int) -> Seen:
    """Records of the (n, 3) z, y, x `voxels` that are in `box`, each with its row as the value."""
    rows = np.flatnonzero(box.holds(voxels))
    return labels[tuple((voxels[rows] - box.start).T)], records(kind, voxels[rows], rows)


def records(kinds: np.ndarray | int, places: np.ndarray, values: np.ndarray) -> np.ndarray:
    made = np.zeros(len(places), SIGHTING)
    made["kind"], made["place"], made["value"] = kinds, places, values
    return made


def by_label(seen: list[Seen]) -> Iterator[tuple[int, bytes]]:
    """Each label but 0, with its records."""
    labels, found = map(np.concatenate, zip(*seen, strict=True))
    for members in groups(labels):
        if label := int(labels[members[0]]):
            yield label, found[members].tobytes()


def classes_at(voxels: np.ndarray, counts: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """The commonest class of a cell in the bin of each of its (n, 3) `voxels`, by its `counts`."""
    steps = np.array([1 << 42, 1 << 21, 1])
    bins, homes = np.unique(voxels // sides @ steps, return_inverse=True)
    keys = counts["place"] @ steps
    at = np.searchsorted(bins, keys).clip(max=len(bins) - 1)
    votes = np.zeros((len(bins), len(CLASSES)), np.int64)
    np.add.at(votes, (at, counts["kind"]), counts["value"] * (bins[at] == keys))
    return np.asarray(votes.argmax(1)[homes], np.uint8)
