"""From the places that a proofreader points at, to changes of the graph."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from wiremill.errors import WiremillError
from wiremill.proofreading.divisions import MOST_VOXELS, Division, first_voxels
from wiremill.proofreading.edits import Change, Link
from wiremill.proofreading.journal import Place, Point
from wiremill.proofreading.voxel_edits import faces, nearer_to_second
from wiremill.proofreading.workspace import Workspace
from wiremill.segmentation.weights import ONE, to_weights
from wiremill.volumes.box import Box, flip, triple
from wiremill.volumes.rows import Rows, fold, take

_SNAP, _NEARBY = 150, 400  # nm around a point: to find its cell, and to find a contact
_MOST_DIVIDED = 3_000_000  # voxels


def place_at(work: Workspace, point: Point, cell: int = 0) -> Place:
    """The voxel and the supervoxel that a click on the x, y, z `point` means.

    With a `cell`, it is that cell's nearest voxel, as a mesh or a coarse scale is not exact.
    """
    voxel = np.array(flip(point))
    if not (box := _around(work, voxel, _SNAP if cell else 0)).size:
        raise WiremillError("That point is outside the volume.")
    labels, ids = work.supervoxels.read_labels(box)
    wanted = work.graph.cells_of(ids) == work.graph.cell_of(cell) if cell else ids != 0
    if not len(voxels := np.argwhere(wanted[labels])):
        raise WiremillError(f"That point is on {'another cell' if cell else 'background'}.")
    nearest = voxels[_nearest(work, voxels, voxel - box.start)]
    return Place(point=triple(flip(nearest + box.start)), supervoxel=int(ids[labels[*nearest]]))


def meeting(work: Workspace, places: Sequence[Place]) -> tuple[list[Place], int]:
    """The middle of the largest contact of two cells near their `places`, and its area in faces.

    If they do not touch there, it is the places themselves, and 0.
    """
    cells = work.cells_at(places)
    for place in places:
        box = _around(work, np.array(flip(place.point)), _NEARBY)
        labels, ids = work.supervoxels.read_labels(box)
        found = faces(*((work.graph.cells_of(ids) == cell)[labels] for cell in cells))
        if not len(found["a"]):
            continue
        pairs = np.column_stack([labels.ravel()[found[end]] for end in "ab"])
        kinds, numbers, areas = np.unique(pairs, False, True, True, axis=0)
        found = take(found, numbers == areas.argmax())
        here, there = (np.transpose(np.unravel_index(found[end], box.shape)) for end in "ab")
        middle = _nearest(work, here, here.mean(0))
        points = (triple(flip(voxels[middle] + box.start)) for voxels in (here, there))
        sides = zip(points, ids[kinds[areas.argmax()]].tolist(), strict=True)
        return [Place(point=point, supervoxel=supervoxel) for point, supervoxel in sides], len(here)
    return list(places), 0


def merge(work: Workspace, places: Sequence[Place]) -> list[Change]:
    """Join two cells by one edge where they meet. A person has seen it, so its affinity is 1."""
    if len(set(work.cells_at(places).tolist())) == 1:
        raise WiremillError("Both points are in one cell already.")
    (a, b), area = meeting(work, places)
    return [Link("link", a.supervoxel, b.supervoxel, area * ONE + 1)]


def cut(work: Workspace, red: Sequence[Place], blue: Sequence[Place]) -> list[Change]:
    """Divide the supervoxels that have points of both colours, and then take the minimum cut."""
    if len(set(work.cells_at([*red, *blue]).tolist())) > 1:
        raise WiremillError("All points of a cut must be in one cell.")
    if {place.point for place in red} & {place.point for place in blue}:
        raise WiremillError("A red and a blue point are on the same voxel.")
    sides = [np.array([flip(place.point) for place in side]) for side in (red, blue)]
    ids, changes = [work.supervoxels.at(voxels) for voxels in sides], list[Change]()
    for shared in np.intersect1d(ids[0], ids[1]).tolist():
        seeds = [voxels[found == shared] for voxels, found in zip(sides, ids, strict=True)]
        with work.graph.trying(changes):
            changes += _divide(work, shared, seeds)
    with work.graph.trying(changes):
        sources, sinks = (work.supervoxels.at(voxels).tolist() for voxels in sides)
        return [*changes, *work.graph.cut(sources, sinks)]


def _divide(work: Workspace, supervoxel: int, seeds: list[np.ndarray]) -> list[Change]:
    """Divide a supervoxel between two sets of `seeds`, which are rows of z, y, x.

    The changes remove its edges, divide it, and give each part the edges to what it touches.
    """
    first = first_voxels(np.array([supervoxel]), work.layer.bounds)
    box, ids = _whole(work, supervoxel, np.vstack([first, *seeds]))
    mask, weights = ids == supervoxel, to_weights(work.origin.edges.read(box))
    seeds = [voxels - box.start for voxels in seeds]
    side = nearer_to_second(mask, weights, seeds, work.layer.resolution)
    moved = mask & ~side if side[*(first[0] - box.start)] else side
    division = Division.of(supervoxel, np.argwhere(moved) + box.start, work.layer.bounds)
    ids[moved] = division.b

    nodes = work.graph.members(supervoxel)
    edges = work.graph.edges(nodes)
    incident = (work.graph.ids[nodes[edges["ends"]]] == supervoxel).any(1)
    removed = work.graph.unlinking(nodes, take(edges, incident))
    contacts = _contacts(ids, mask, weights)
    added = []
    for _, a, b, weight in removed:
        other = b if a == supervoxel else a
        touching = take(contacts, contacts["b"] == other)
        parts = dict(zip(touching["a"].tolist(), touching["weight"].tolist(), strict=True))
        parts = parts or {_nearest_part(work, other, ids, mask, box): weight - 1}
        added += [Link("link", part, other, weight + 1) for part, weight in parts.items()]
    between = contacts["weight"][(contacts["a"] == supervoxel) & (contacts["b"] == division.b)]
    added.append(Link("link", supervoxel, division.b, int(between.sum()) + 1))
    return [*removed, division, *added]


def _contacts(ids: np.ndarray, mask: np.ndarray, weights: np.ndarray) -> Rows:
    """The summed `weight` between each id `a` within `mask`, and each id `b` that it touches."""
    found = faces(mask, ids != 0)
    found = take(found, ids.ravel()[found["a"]] != ids.ravel()[found["b"]])
    rows = {end: ids.ravel()[found[end]] for end in "ab"}
    rows["weight"] = weights.ravel()[found["edge"]].astype(np.int64)
    return fold(rows, ("a", "b"), {"weight": np.add})


def _nearest_part(work: Workspace, other: int, ids: np.ndarray, mask: np.ndarray, box: Box) -> int:
    """Which id within `mask` takes over an edge across a gap, to the supervoxel `other`."""
    voxels, resolution = np.argwhere(mask), work.layer.resolution
    first = first_voxels(np.array([other]), work.layer.bounds) - box.start
    theirs = np.vstack([np.argwhere(ids == other), first])
    gaps, nearest = KDTree(voxels * resolution).query(theirs * resolution)
    return int(ids[*voxels[nearest[gaps.argmin()]]])


def _whole(work: Workspace, supervoxel: int, voxels: np.ndarray) -> tuple[Box, np.ndarray]:
    """A box around all of a supervoxel that has these `voxels`, and the supervoxels in that box."""
    extent = Box(triple(voxels.min(0)), triple(voxels.max(0) + 1))
    reach = triple(np.ceil(_NEARBY / np.array(work.layer.resolution)))
    while (box := extent.grown(reach, reach) & work.layer.bounds).size <= MOST_VOXELS:
        ids = work.supervoxels.read(box)
        if np.count_nonzero(mask := ids == supervoxel) > _MOST_DIVIDED:
            break
        voxels = np.argwhere(mask) + box.start
        extent = Box(triple(voxels.min(0)), triple(voxels.max(0) + 1))
        if extent.grown((1, 1, 1), (1, 1, 1)) & work.layer.bounds in box:
            return box, ids
    raise WiremillError(
        f"The supervoxel {supervoxel} has points of both colours, and is too large to divide."
    )


def _nearest(work: Workspace, voxels: np.ndarray, point: np.ndarray) -> int:
    return int(np.square((voxels - point) * work.layer.resolution).sum(1).argmin())


def _around(work: Workspace, voxel: np.ndarray, nm: float) -> Box:
    reach = triple(np.ceil(nm / np.array(work.layer.resolution)))
    return Box.at(voxel, (1, 1, 1)).grown(reach, reach) & work.layer.bounds
