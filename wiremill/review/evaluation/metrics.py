"""Variation of information and adapted Rand error, from a table of overlaps.

Voxels whose true label is 0 are left out. In the segmentation, 0 counts as one more segment.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from wiremill.errors import WiremillError
from wiremill.volumes.box import Triple
from wiremill.volumes.rows import Rows, condense, fold, group_starts, lookup, take

_KEYS = ("truth", "segment")
_WORST = 10


def overlaps(segmentation: np.ndarray, truth: np.ndarray, corner: Triple = (0, 0, 0)) -> Rows:
    """The `voxels` that each `truth` label shares with each `segment`, in two (z, y, x) arrays.

    `place` is a z, y, x voxel well inside the overlap: the middle of its longest `run` along x. It
    is counted from `corner`, where the arrays begin.
    """
    segment, true = segmentation.ravel(), truth.ravel()
    starts = group_starts(segment, true)
    runs = {"truth": true[starts], "segment": segment[starts]}
    runs["voxels"] = runs["run"] = np.diff(starts, append=true.size)
    runs["place"] = starts + runs["run"] // 2
    table = _summed(take(runs, runs["truth"] != 0))
    return table | {"place": np.transpose(np.unravel_index(table["place"], truth.shape)) + corner}


def _summed(rows: Rows, keys: tuple[str, ...] = _KEYS) -> Rows:
    return fold(take(rows, np.argsort(-rows["run"], kind="stable")), keys, {"voxels": np.add})


def add_up(tables: Iterable[Rows], *apart: str) -> Rows:
    """Sum tables of overlaps as they come. Rows that differ in a column of `apart` stay apart."""
    return condense(tables, lambda rows: _summed(rows, (*apart, *_KEYS)))


def scores(table: Rows) -> dict[str, float]:
    """Variation of information (VOI) and adapted Rand error of `overlaps`. Lower is better.

    VOI (Meilă 2007) is two conditional entropies, in bits: of the segments given the truth, which
    splits raise, and of the truth given the segments, which merges raise. Adapted Rand error, as in
    the SNEMI3D challenge, is 1 less the F-score of the pairs of voxels that share a label.
    """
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
        "segments": int(np.count_nonzero(np.unique(table["segment"]))),
        "true_segments": len(true),
        "voxels": int(table["voxels"].sum()),
    }


def main_cells(table: Rows, segments: np.ndarray) -> np.ndarray:
    """The true cell that each of `segments` overlaps most, or 0."""
    return _most_overlapping(table, "segment", "truth", segments)


def main_segments(table: Rows, cells: np.ndarray) -> np.ndarray:
    """The segment that holds most of each of the true `cells`, or 0."""
    return _most_overlapping(table, "truth", "segment", cells)


def _most_overlapping(table: Rows, given: str, wanted: str, ids: np.ndarray) -> np.ndarray:
    best = fold(take(table, np.argsort(-table["voxels"], kind="stable")), (given,), {})
    keys, values = (best[key].astype(np.uint64) for key in (given, wanted))
    return np.where(np.isin(ids, keys), lookup(keys, values, ids), 0)


def worst_errors(table: Rows) -> dict[str, list[dict[str, Any]]]:
    """The segments that add most to VOI merge, and the true cells that add most to VOI split.

    Each names its two largest parts, and a place in the second. Ids are strings, for JSON.
    """
    worst = {}
    for kind, whole in (("merges", "segment"), ("splits", "truth")):
        rows = take(table, np.lexsort([-table["voxels"], table[whole]]))
        starts, joint = group_starts(rows[whole]), rows["voxels"].astype(float)
        sizes = np.repeat(np.add.reduceat(joint, starts), np.diff(starts, append=len(joint)))
        bits = np.add.reduceat(joint * np.log2(sizes / joint), starts) / joint.sum()
        worst[f"worst_{kind}"] = [
            {"voi": float(bits[n]), "place": rows["place"][starts[n] + 1, ::-1].tolist()}
            | {
                name: list(dict.fromkeys(map(str, rows[key][starts[n] :][:2].tolist())))
                for name, key in (("segments", "segment"), ("cells", "truth"))
            }
            for n in np.argsort(-bits, kind="stable")[:_WORST]
            if bits[n] > 0
        ]
    return worst
