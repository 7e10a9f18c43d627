"""What the panel shows of cells, as JSON. Ids are strings, and points are x, y, z voxels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wiremill.proofreading.cell_marks import Status, statuses
from wiremill.proofreading.divisions import first_voxels
from wiremill.proofreading.edits import Change
from wiremill.proofreading.journal import Place, Point
from wiremill.proofreading.page.live_layer import Colouring, LiveLayer
from wiremill.proofreading.workspace import Workspace
from wiremill.volumes.box import triple
from wiremill.volumes.rows import Rows, group_starts, take
from wiremill.volumes.tables import points

Json = dict[str, Any]
RED, BLUE, GREY = "#ff5a4d", "#3d9bff", "#b0b0b0"
_LISTED, _DRAWN = 200, 2000  # cells or partners, and synapses
_SAMPLED = 500_000  # supervoxels, at most, from which the largest cells are found


def cell_view(work: Workspace, cell: int) -> Json:
    """A cell's size, synapses, partners and status."""
    synapses, nodes = work.wiring.synapses(work.graph, cell), work.graph.members(cell)
    partners = _partners(synapses, cell, "pre", "post") + _partners(synapses, cell, "post", "pre")
    partners.sort(key=lambda partner: -len(partner["points"]))
    drawn = take(synapses, np.argsort(-synapses["size"])[:_DRAWN])
    ends = [points(drawn, f"{side}_")[:, ::-1] for side in ("pre", "post")]
    return {
        "id": str(cell),
        "supervoxels": len(nodes),
        "outputs": int(np.count_nonzero(synapses["pre_id"] == cell)),
        "inputs": int(np.count_nonzero(synapses["post_id"] == cell)),
        "partners": partners[:_LISTED],
        "more_partners": max(len(partners) - _LISTED, 0),
        "synapses": np.stack(ends, 1).tolist(),
        **_status(statuses(work).get(cell)),
    }


def _partners(synapses: Rows, cell: int, side: str, other: str) -> list[Json]:
    rows = take(synapses, synapses[f"{side}_id"] == cell)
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
    return [{"id": str(n)} | _status(known.get(n)) for n in dict.fromkeys([*largest, *known])]


def sides_view(live: LiveLayer, changes: Sequence[Change], *sides: Sequence[Place]) -> Json:
    """The cells of a red and a blue side, as `changes` would leave them."""
    work, graph = live.work, live.work.graph
    ends = [end for change in changes for end in (change.a, change.b)]
    with graph.trying(changes):
        colours = dict.fromkeys(graph.cells_of(ends).tolist(), GREY)
        for places, colour in zip(sides, (RED, BLUE), strict=True):
            colours |= dict.fromkeys(work.cells_at(places).tolist(), colour)
        name = str(work.history.version)
        if changes:
            ids = np.sort(graph.ids[np.concatenate([graph.members(cell) for cell in colours])])
            name = live.add(Colouring(graph.divisions, ids, graph.cells_of(ids)))
    return {"layer": name, "colours": {str(cell): colour for cell, colour in colours.items()}}


def inner_point(work: Workspace, supervoxel: int) -> Point:
    """The x, y, z of a supervoxel's first voxel."""
    return triple(first_voxels(np.array([supervoxel]), work.layer.bounds)[0, ::-1])
