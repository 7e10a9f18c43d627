"""Edge accuracy and expected run length, after Januszewski et al. 2018."""

from collections.abc import Sequence

import numpy as np

from wiremill.errors import WiremillError
from wiremill.volumes.box import Box
from wiremill.volumes.layer import Layer
from wiremill.volumes.resample import read_voxels
from wiremill.volumes.rows import fold


def score_skeletons(
    skeletons: Sequence[tuple[np.ndarray, np.ndarray]], segmentation: Layer, bounds: Box
) -> dict[str, float]:
    """Score a segmentation against true skeletons. Edges that leave `bounds` are left out.

    Each skeleton is its (node, 3) places as z, y, x in nm, and its (edge, 2) nodes.
    """
    owners = np.repeat(np.arange(len(skeletons)), [len(nodes) for nodes, _ in skeletons])
    firsts = np.searchsorted(owners, np.arange(len(skeletons)))
    nodes = np.concatenate([nodes for nodes, _ in skeletons])
    edges = np.concatenate([edges + firsts[n] for n, (_, edges) in enumerate(skeletons)])
    voxels = np.floor(nodes / segmentation.resolution).astype(np.int64)
    edges = edges[bounds.holds(voxels)[edges].all(1)]
    if not len(edges):
        raise WiremillError(f"no skeleton has an edge within {bounds}; SWC must be in nanometres")
    lengths = np.linalg.norm(nodes[edges[:, 0]] - nodes[edges[:, 1]], axis=1)
    return run_lengths(owners, read_voxels(segmentation, voxels), edges, lengths)


def run_lengths(
    owners: np.ndarray, segments: np.ndarray, edges: np.ndarray, lengths: np.ndarray
) -> dict[str, float]:
    """The shares of correct, split, merged and omitted edges, and the expected run length in nm.

    `owners` and `segments` are (node,): the true skeleton and the segment of each. `edges` are
    (edge, 2) nodes, and their `lengths` are in nm.
    """
    pairs = fold({"segment": segments, "owner": owners}, ("segment", "owner"), {})
    ids, counts = np.unique(pairs["segment"], return_counts=True)
    a, b = segments[edges.T]
    omitted = (a == 0) | (b == 0)
    split = ~omitted & (a != b)
    merged = ~omitted & ~split & np.isin(a, ids[counts > 1])
    correct = ~(omitted | split | merged)
    runs = np.bincount(np.searchsorted(ids, a[correct]), lengths[correct])
    whole, total = np.bincount(owners[edges[:, 0]], lengths), lengths.sum() or 1
    classes = {"correct": correct, "split": split, "merged": merged, "omitted": omitted}
    return {
        "skeleton_edges": len(edges),
        **{f"edges_{name}": float(members.mean()) for name, members in classes.items()},
        "expected_run_length": float(runs @ runs / total),
        "best_run_length": float(whole @ whole / total),
    }
