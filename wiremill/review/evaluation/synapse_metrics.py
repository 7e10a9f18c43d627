"""Score synapses against listed ones, matched one to one."""

from collections.abc import Iterator

import numpy as np

from wiremill.errors import WiremillError
from wiremill.review.evaluation import metrics
from wiremill.volumes.box import Box, Resolution
from wiremill.volumes.csv_files import read_sheet
from wiremill.volumes.layer import Layer
from wiremill.volumes.resample import read_voxels
from wiremill.volumes.rows import Rows, concatenate, take
from wiremill.volumes.store import Store
from wiremill.volumes.tables import points, read_parts

MATCH_DISTANCE = 300.0  # nm
_ENDS = ("pre_id", "post_id")


def read_synapses(url: str, box: Box | None = None) -> Rows:
    """`x`, `y`, `z`, `pre_id` and `post_id` from Parquet or CSV. An unknown partner is 0.

    With `box`, only those within it are ever held together.
    """
    parts = _parts(url)
    return concatenate(take(rows, box.holds(points(rows))) if box else rows for rows in parts)


def _parts(url: str) -> Iterator[Rows]:
    if not url.lower().endswith(".parquet"):
        yield _sheet(url)
        return
    for rows in read_parts(Store(url), [*"xyz", *_ENDS]):
        if not set("xyz") <= set(rows):
            raise WiremillError(f"{Store(url)} needs the columns x, y and z")
        if any(rows[end].dtype.kind not in "iu" for end in _ENDS if end in rows):
            raise WiremillError(f"the partners' ids in {Store(url)} must be stored as integers")
        yield rows | {end: rows.get(end, 0 * rows["x"]).astype(np.uint64) for end in _ENDS}


def _sheet(url: str) -> Rows:
    lines = read_sheet(url, ("x", "y", "z"))
    voxels = np.array([line.voxel() for line in lines], np.int64).reshape(-1, 3)
    ends = {e: np.array([line.id(e) if line.has(e) else 0 for line in lines], "u8") for e in _ENDS}
    return dict(zip("zyx", voxels.T, strict=True)) | ends


def match(found: np.ndarray, true: np.ndarray, distance: float) -> tuple[np.ndarray, np.ndarray]:
    """Pair points one to one: as many as can be within `distance`, and then the nearest in sum.

    Both sets of points are (point, 3), in nm. Returns the paired rows of each.
    """
    from scipy import sparse
    from scipy.spatial import KDTree

    near = KDTree(true).sparse_distance_matrix(KDTree(found), distance, output_type="ndarray")
    if not len(near):
        return near["j"], near["i"]
    # Each true one may also go unmatched, at a cost above that of any set of pairs.
    costs = sparse.coo_array(
        (near["v"] / distance + 1, (near["i"], near["j"])), (len(true), len(found))
    )
    alone = sparse.eye_array(len(true)) * (2.0 * len(true) + 2)
    rows, columns = sparse.csgraph.min_weight_full_bipartite_matching(
        sparse.hstack([costs, alone], "csr")
    )
    return columns[columns < len(found)], rows[columns < len(found)]


def where_complete(found: Rows, true: Rows, mask: Layer, distance: float) -> tuple[Rows, Rows]:
    """The found and true synapses to score, if `true` is complete only where `mask` is not 0.

    A found synapse goes with its match, so that a pair across the mask's edge is no error.
    """
    hits, targets = match(points(found) * mask.resolution, points(true) * mask.resolution, distance)
    counted, listed = (read_voxels(mask, points(rows)) != 0 for rows in (found, true))
    counted[hits] = listed[targets]
    return take(found, counted), take(true, listed)


def score_synapses(
    found: Rows,
    true: Rows,
    resolution: Resolution,
    overlaps: Rows | None,
    distance: float = MATCH_DISTANCE,
) -> dict[str, float | None]:
    """Precision and recall of synapses, and the accuracy of their partners and of the wiring.

    Both tables are as `read_synapses` gives them, in voxels of `resolution`; `distance` is in nm.
    `overlaps` ties segments to true cells. Without it, segments have the true cells' ids. A share
    of nothing is None.
    """
    hits, targets = match(points(found) * resolution, points(true) * resolution, distance)
    segments, listed = (np.stack([rows[end] for end in _ENDS], 1) for rows in (found, true))
    # A partner is right if most of its segment is the true cell. The wiring is right only if that
    # segment is also the cell's largest.
    claimed = metrics.main_cells(overlaps, segments) if overlaps else segments
    trunks = metrics.main_segments(overlaps, listed) if overlaps else listed
    wired = ((segments[hits] == trunks[targets]) & (trunks[targets] != 0)).all(1).sum()
    known = listed[targets].all(1)
    said, meant = claimed[hits[known]], listed[targets[known]]
    forward = (said == meant).all(1).sum()
    either = ((said == meant).all(1) | (said[:, ::-1] == meant).all(1)).sum()
    graph, true_graph = (set(map(tuple, e.tolist())) for e in (claimed, listed[listed.all(1)]))
    connections = len(graph) + len(true_graph) if true_graph else 0
    return {
        "synapses": len(claimed),
        "true_synapses": len(listed),
        "matched_synapses": len(hits),
        "synapse_precision": _share(len(hits), len(claimed)),
        "synapse_recall": _share(len(hits), len(listed)),
        "synapse_f1": _share(2 * len(hits), len(claimed) + len(listed)),
        "matched_with_partners": len(said),
        "partner_accuracy": _share(either, len(said)),
        "direction_accuracy": _share(forward, either),
        "assignment_accuracy": _share(forward, len(said)),
        "wiring_accuracy": _share(wired, listed.all(1).sum()),
        "connection_f1": _share(2 * len(graph & true_graph), connections),
    }


def _share(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None
