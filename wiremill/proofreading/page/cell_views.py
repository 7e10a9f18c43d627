"""What the panel shows of cells, as JSON. Ids are strings, and points are x, y, z voxels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from wiremill.proofreading.arbor import Arbor
from wiremill.proofreading.cell_marks import Status, marks_of, statuses
from wiremill.proofreading.divisions import first_voxels
from wiremill.proofreading.edits import Change
from wiremill.proofreading.journal import VALUES, Entry, Place, Point
from wiremill.proofreading.page.live_layer import Colouring, LiveLayer
from wiremill.proofreading.stored_graph import AT_FACE
from wiremill.proofreading.workspace import Workspace
from wiremill.volumes.box import triple
from wiremill.volumes.rows import Rows, group_starts, take
from wiremill.volumes.tables import points

Json = dict[str, Any]
RED, BLUE, GREY = "#ff5a4d", "#3d9bff", "#b0b0b0"
_ROOT = "#ffffff"
_KINDS = {"axon": "#2ee65c", "dendrite": "#ffd21f", "other": "#ff7ae0"}
_BRANCHES = ("#4cc9f0", "#f77f00", "#9d7bff", "#ef476f", "#2a9d8f", "#c9a27e", "#5a7dff")
_LISTED, _DRAWN = 200, 2000  # cells or partners, and synapses
_SAMPLED = 500_000  # supervoxels, at most, from which the largest cells are found
_SAME_END = 300  # nm within which a mark is taken for an end's


def cell_view(work: Workspace, cell: int) -> Json:
    synapses, nodes = work.wiring.synapses(work.graph, cell), work.graph.members(cell)
    partners = [
        *_partners(synapses, cell, "pre", "post"),
        *_partners(synapses, cell, "post", "pre"),
    ]
    partners.sort(key=lambda partner: -len(partner["points"]))
    drawn = take(synapses, np.argsort(-synapses["size"])[:_DRAWN])
    return {
        "id": str(cell),
        "supervoxels": len(nodes),
        "outputs": int(np.count_nonzero(synapses["pre_id"] == cell)),
        "inputs": int(np.count_nonzero(synapses["post_id"] == cell)),
        "partners": partners[:_LISTED],
        "more_partners": max(len(partners) - _LISTED, 0),
        "synapses": np.stack(
            [points(drawn, f"{s}_")[:, ::-1] for s in ("pre", "post")], 1
        ).tolist(),
        **_status(statuses(work).get(cell)),
    }


def _partners(synapses: Rows, cell: int, own: str, other: str) -> list[Json]:
    rows = take(synapses, synapses[f"{own}_id"] == cell)
    rows = take(rows, np.argsort(rows[f"{other}_id"], kind="stable"))
    starts = group_starts(rows[f"{other}_id"])
    places = np.split(points(rows)[:, ::-1], starts)[1:]
    return [
        {"id": str(partner), "side": other, "points": at.tolist()}
        for partner, at in zip(rows[f"{other}_id"][starts].tolist(), places, strict=True)
    ]


def _status(status: Status | None) -> Json:
    if status is None:
        return {"status": "", "outdated": False, "by": ""}
    return {"status": status.entry.value, "outdated": status.outdated, "by": status.entry.author}


def cell_list(work: Workspace) -> list[Json]:
    """The largest cells without a status, and all that have one."""
    known, count = statuses(work), len(work.members.ids)
    sample = slice(1, count, 1 + count // _SAMPLED)
    cells, numbers = np.unique(work.graph.cells[sample], return_inverse=True)
    volumes = np.bincount(numbers, work.members.volumes[sample])
    largest = work.graph.ids[cells[np.argsort(-volumes)[: _LISTED + len(known)]]].tolist()
    return [{"id": str(own)} | _status(known.get(own)) for own in dict.fromkeys([*largest, *known])]


def sides_view(live: LiveLayer, changes: Sequence[Change], *sides: Sequence[Place]) -> Json:
    """The cells of a red and a blue side, as `changes` would leave them."""
    work, graph = live.work, live.work.graph
    ends = [end for change in changes for end in (change.a, change.b)]
    with graph.trying(changes):
        colours = dict.fromkeys(graph.cells_of(ends).tolist(), GREY)
        for places, colour in zip(sides, (RED, BLUE), strict=True):
            colours |= dict.fromkeys(work.cells_at(places).tolist(), colour)
        name = str(len(work.history))
        if changes:
            ids = np.sort(graph.ids[np.concatenate([graph.members(cell) for cell in colours])])
            name = live.add(Colouring(graph.divisions, ids, graph.cells_of(ids)))
    return {"layer": name, "colours": {str(cell): colour for cell, colour in colours.items()}}


def arbor_view(live: LiveLayer, supervoxel: int) -> Json:
    """Until someone sets a root, it is the cell's thickest place. It takes `work.current()` itself,
    as tracing can take long."""
    work, resolution = live.work, np.array(live.work.layer.resolution)
    with work.current():
        cell, divisions = work.graph.cell_of(supervoxel), work.graph.divisions
        members = np.sort(work.graph.ids[work.graph.members(cell)])
        marks = {kind: marks_of(work, cell, kind) for kind in ("root", "branch", "end")}
    tree, centres = live.shapes.skeleton(members, divisions)
    nodes = KDTree(tree["places"])

    def in_nm(entry: Entry) -> np.ndarray:
        return (np.array(entry.places[0].point[::-1]) + 0.5) * resolution

    def point(node: int) -> list[int]:
        return (tree["places"][node] // resolution)[::-1].astype(int).tolist()

    root = nodes.query(in_nm(marks["root"][-1]))[1] if marks["root"] else tree["radius"].argmax()
    arbor, kinds = Arbor.of(tree, int(root)), VALUES["branch"]
    named = {nodes.query(in_nm(own))[1]: 1 + kinds.index(own.value) for own in marks["branch"]}
    palette = np.array([_ROOT, *(_KINDS[kind] for kind in kinds), *_BRANCHES])
    automatic = np.where(arbor.branches, 1 + len(kinds) + (arbor.branches - 1) % len(_BRANCHES), 0)
    colours = np.where(given := arbor.inherited(named), given, automatic)
    used, firsts, groups = np.unique(colours[nodes.query(centres["place"])[1]], True, True)
    corners = np.array([work.layer.bounds.start, work.layer.bounds.stop]) * resolution

    def end(node: int) -> Json:
        place, radius = tree["places"][node], tree["radius"][node]
        near = [m for m in marks["end"] if np.linalg.norm(in_nm(m) - place) < _SAME_END + radius]
        return {
            "point": point(node),
            "colour": palette[colours[node]],
            "mark": near[-1].value if near else "",
            "at_face": bool(np.abs(corners - place).min() < AT_FACE + radius),
        }

    return {
        "layer": live.add(Colouring(divisions, members, members[firsts][groups])),
        "colours": dict(
            zip(map(str, members[firsts].tolist()), palette[used].tolist(), strict=True)
        ),
        "root": point(int(root)),
        "rooted": bool(marks["root"]),
        "ends": [end(node) for node in arbor.ends],
    }


def inner_point(work: Workspace, supervoxel: int) -> Point:
    return triple(first_voxels(np.array([supervoxel]), work.layer.bounds)[0, ::-1])
