"""Variation of information and adapted Rand error, from a table of overlaps.

Voxels whose true label is 0 are left out. In the segmentation, 0 counts as one more segment.
"""

from collections.abc import Iterable

import numpy as np

from wiremill.errors import WiremillError
from wiremill.volumes.rows import Rows, concatenate, fold, group_starts, take

_KEYS, _SUM = ("truth", "segment"), {"voxels": np.add}


def overlaps(segmentation: np.ndarray, truth: np.ndarray) -> Rows:
    """The `voxels` that each `truth` label shares with each `segment`."""
    segment, true = segmentation.ravel(), truth.ravel()
    starts = group_starts(segment, true)
    runs = {"truth": true[starts], "segment": segment[starts]}
    runs["voxels"] = np.diff(starts, append=true.size)
    return fold(take(runs, runs["truth"] != 0), _KEYS, _SUM)


def add_up(tables: Iterable[Rows]) -> Rows:
    """Sum tables as they come, in memory proportional to the result."""
    held: list[Rows] = []
    waiting = 0
    for table in tables:
        held.append(table)
        waiting += len(table["voxels"]) + 100
        if waiting > max(2 * len(held[0]["voxels"]), 1_000_000):
            held, waiting = [fold(concatenate(held), _KEYS, _SUM)], 0
    return fold(concatenate(held), _KEYS, _SUM)


def scores(table: Rows) -> dict[str, float]:
    """VOI is in bits; lower is better throughout."""
    if not len(table["voxels"]):
        raise WiremillError("the truth has no labelled voxel where it meets the segmentation")
    joint = table["voxels"].astype(float)
    by_truth, by_segment = (np.unique(table[key], return_inverse=True)[1] for key in _KEYS)
    true, found = np.bincount(by_truth, joint), np.bincount(by_segment, joint)
    split = float(joint @ np.log2(true[by_truth] / joint) / joint.sum())
    merge = float(joint @ np.log2(found[by_segment] / joint) / joint.sum())
    both, in_truth, in_found = (float(sizes @ (sizes - 1)) for sizes in (joint, true, found))
    return {
        "adapted_rand_error": 1 - 2 * both / (in_truth + in_found) if in_truth + in_found else 0.0,
        "voi_split": split,
        "voi_merge": merge,
        "voi": split + merge,
        "segments": len(found),
        "true_segments": len(true),
        "voxels": int(table["voxels"].sum()),
    }
