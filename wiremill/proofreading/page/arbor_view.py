"""A cell's branches and ends, with people's marks, as JSON for the panel."""

from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree

from wiremill.proofreading.arbor import Arbor, Solid
from wiremill.proofreading.cell_marks import marks_of
from wiremill.proofreading.cell_shapes import CellShapes
from wiremill.proofreading.divisions import Division
from wiremill.proofreading.journal import Entry
from wiremill.proofreading.page.cell_views import Json
from wiremill.proofreading.page.live_layer import Colouring, LiveLayer
from wiremill.proofreading.stored_graph import AT_FACE
from wiremill.volumes.rows import Rows, fold, take

_KINDS = {"axon": "#2ee65c", "dendrite": "#ffd21f", "other": "#ff7ae0"}
_BRANCHES = ("#4cc9f0", "#f77f00", "#9d7bff", "#ef476f", "#2a9d8f", "#c9a27e", "#5a7dff")
_PALETTE = np.array(["#ffffff", *_BRANCHES, *_KINDS.values()])  # the first is the root's
_CACHED = 3  # cells
_SAME_END = 300  # nm within which a mark is taken for an end's


def arbor_view(live: LiveLayer, name: int) -> Json:
    """The root, the ends and the branches' colours of the cell that holds the supervoxel `name`.

    Until someone sets a root, it is the cell's thickest place. This takes `work.current()` itself,
    and only briefly, as the rest can take long.
    """
    work, resolution = live.work, np.array(live.work.layer.resolution)
    with work.current():
        cell, divisions = work.graph.cell_of(work.holder_of(name)), work.graph.divisions
        members = work.graph.members(cell)
        volume = work.members.volumes[members.clip(max=len(work.members.ids) - 1)].sum()
        ids = np.sort(work.graph.ids[members])
        marks = {kind: marks_of(work, cell, kind) for kind in ("root", "branch", "end")}
    rows, side, places, solid = _solid(live.shapes, ids.tobytes(), divisions, float(volume))
    nearest = KDTree(places).query

    def in_nm(entry: Entry) -> np.ndarray:
        return (np.array(entry.places[0].point[::-1]) + 0.5) * resolution

    def point(node: int) -> list[int]:
        return (places[node] // resolution)[::-1].astype(int).tolist()

    root = int(nearest(in_nm(marks["root"][-1]))[1] if marks["root"] else solid.depth.argmax())
    arbor = _arbor(solid, root)
    colours = np.where(arbor.branches, 1 + (arbor.branches - 1) % len(_BRANCHES), 0)
    named = {int(nearest(in_nm(mark))[1]): mark.value for mark in marks["branch"]}
    for node in sorted(named, key=arbor.away.__getitem__):
        colours[arbor.beyond(node)] = 1 + len(_BRANCHES) + list(_KINDS).index(named[node])
    corners = np.array([work.layer.bounds.start, work.layer.bounds.stop]) * resolution

    def end(node: int) -> Json:
        near = [m for m in marks["end"] if np.linalg.norm(in_nm(m) - places[node]) < _SAME_END]
        return {
            "point": point(node),
            "colour": _PALETTE[colours[node]],
            "mark": near[-1].value if near else "",
            "at_face": bool((np.abs(corners - places[node]) < AT_FACE + side).any()),
        }

    of_supervoxels = _commonest(rows | {"colour": colours[rows["node"]]})
    used, names, groups = np.unique(of_supervoxels, return_index=True, return_inverse=True)
    return {
        "layer": live.add(Colouring(divisions, ids, ids[names][groups])),
        "colours": dict(zip(map(str, ids[names].tolist()), _PALETTE[used].tolist(), strict=True)),
        "root": point(root),
        "rooted": bool(marks["root"]),
        "ends": [end(node) for node in arbor.ends],
    }


# Marking one end after another changes neither the solid nor the arbor, so both are cached.
_arbor = lru_cache(_CACHED)(Arbor.of)


@lru_cache(_CACHED)
def _solid(
    shapes: CellShapes, ids: bytes, divisions: tuple[Division, ...], volume: float
) -> tuple[Rows, np.ndarray, np.ndarray, Solid]:
    """`CellShapes.solid` with the `node` of each row; a place in each node; and their graph."""
    rows, side = shapes.solid(np.frombuffer(ids, np.uint64), divisions, volume)
    boxes, firsts, nodes = np.unique(rows["box"], True, True, axis=0)
    return rows | {"node": nodes}, side, rows["place"][firsts], Solid.of(boxes, side)


def _commonest(rows: Rows) -> np.ndarray:
    """The `colour` of most of each supervoxel's `samples`, in the order of their ids."""
    votes = fold(rows, ("id", "colour"), {"samples": np.add})
    return fold(take(votes, np.argsort(-votes["samples"], kind="stable")), ("id",), {})["colour"]
