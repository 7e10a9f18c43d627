"""The pairs of supervoxels that a proofreader may be asked about.

A table of them has the nodes `a` and `b`; `voxels`, the (pair, 2) numbers of a voxel in each; the
`probability` that they are one cell; and whether they are `together` in the run. If they are,
`volume` is the µm³ of the side of `a`, which is the smaller, and `learned` says whether a learned
join put them together.
"""

import numpy as np

from wiremill.engine.folder.run_folder import RunFolder
from wiremill.proofreading.graph import pair_keys
from wiremill.proofreading.origin import Origin
from wiremill.proofreading.stored_graph import Members, nodes_in
from wiremill.review.overview import CORRECTIONS
from wiremill.segmentation.learned.join_table import JOINS
from wiremill.segmentation.weights import ONE
from wiremill.volumes.box import Box, Resolution
from wiremill.volumes.csv_files import read_sheet
from wiremill.volumes.layer import Layer
from wiremill.volumes.rows import Rows, concatenate, group_starts, take
from wiremill.volumes.tables import points, read_parts

_SURE = 0.99  # joins above it are never asked about
_PROPOSED = 0.5  # the probability of a proposed cut, which has none of its own
_NODE_VOLUME = 0.005  # µm³ for each skeleton node that a proposed cut gains
# The odds for a contact that no classifier has listed, with this mean affinity over this many nm².
# They rise with the cube of the affinity and fall with the area, down to that of a spine's neck.
_ODDS, _AFFINITY, _AREA, _NECK = 0.005, 0.1, 3e4, 1e4
_LEAST_ODDS = 5e-4


def find_candidates(origin: Origin, members: Members) -> Rows:
    """The classifier's joins, the contacts that it has not listed, and the proposed cuts."""
    run, layer = origin.first, origin.supervoxels.layer
    tables = [_joins(run, members, layer.bounds)] if run.has(JOINS) else []
    contacts = _contacts(origin, members)
    if tables:
        listed = _segment_pairs(tables[0], members)
        contacts = take(contacts, ~np.isin(_segment_pairs(contacts, members), listed))
    proposed = [_proposed_cuts(run, members, layer)] if run.has(CORRECTIONS) else []
    return concatenate([*tables, contacts, *proposed])


def made_joins(run: RunFolder, members: Members) -> Rows:
    """The nodes `a` and `b` that name the two pieces of each learned join."""
    tables = [dict.fromkeys("ab", np.zeros(0, np.int32))]
    for rows in read_parts(run.store / JOINS, ["a", "b", "joined"]) if run.has(JOINS) else ():
        rows = take(rows, rows["joined"])
        tables.append({end: members.drafts[nodes_in(members.ids, rows[end])] for end in "ab"})
    return concatenate(tables)


def _segment_pairs(rows: Rows, members: Members) -> np.ndarray:
    return pair_keys(members.segments[rows["a"]], members.segments[rows["b"]])


def _table(a: np.ndarray, b: np.ndarray, voxels: np.ndarray, **given: np.ndarray | float) -> Rows:
    kinds = {"probability": "f4", "together": "?", "learned": "?", "volume": "f4"}
    rest = {name: np.full(len(a), given.get(name, 0), kind) for name, kind in kinds.items()}
    return {"a": a.astype(np.int32), "b": b.astype(np.int32), "voxels": voxels} | rest


def _joins(run: RunFolder, members: Members, volume: Box) -> Rows:
    """The classifier's pairs that are apart, and those that it joined without being sure."""
    tables = []
    for rows in read_parts(run.store / JOINS):
        a, b = (nodes_in(members.ids, rows[end]) for end in "ab")
        ends = [tuple((points(rows, suffix=end) - volume.start).T) for end in "12"]
        voxels = np.column_stack([np.ravel_multi_index(end, volume.shape) for end in ends])
        together = members.segments[a] == members.segments[b]
        facts = {"probability": rows["probability"], "volume": rows["smaller_volume"] / 1e9}
        table = _table(a, b, voxels, together=together, learned=together, **facts)
        tables.append(take(table, ~together | (rows["joined"] & (rows["probability"] < _SURE))))
    return concatenate(tables)


def _contacts(origin: Origin, members: Members) -> Rows:
    """A candidate for each pair of touching segments, where their supervoxels touch most."""
    layer, parts = origin.supervoxels.layer, []
    for rows, within in members.contacts(origin.region_graph.store):
        rows = take(rows, ~within & (rows["edges"] > 0))
        rows["pair"], rows["strongest"] = _segment_pairs(rows, members), rows["weight_sum"]
        parts.append(_by_pair(rows))
    rows = {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}
    rows = _by_pair(rows)
    odds = _odds(rows["weight_sum"] / rows["edges"] / ONE, rows["edges"], layer.resolution)
    rows = take(rows | {"odds": odds}, odds >= _LEAST_ODDS)
    voxel, channel = np.divmod(rows["first_edge"].astype(np.int64), 3)
    _, height, width = layer.bounds.shape
    voxels = np.column_stack([voxel, voxel - np.array([1, width, width * height])[channel]])
    return _table(rows["a"], rows["b"], voxels, probability=rows["odds"] / (1 + rows["odds"]))


def _by_pair(rows: Rows) -> Rows:
    """One row for each `pair`: its summed contacts, and all else from its `strongest` row.

    It empties `rows` as it goes, to save memory.
    """
    order = np.argsort(rows["pair"])
    starts, strengths = group_starts(rows["pair"][order]), rows["strongest"][order]
    highest = np.maximum.reduceat(strengths, starts).repeat(np.diff(starts, append=len(order)))
    best = np.minimum.reduceat(np.where(strengths == highest, order, len(order)), starts)
    sums = {
        name: np.add.reduceat(rows.pop(name)[order], starts) for name in ("edges", "weight_sum")
    }
    return sums | {name: rows.pop(name)[best] for name in list(rows)}


def _odds(affinity: np.ndarray, faces: np.ndarray, resolution: Resolution) -> np.ndarray:
    """The odds that a contact of this mean `affinity` and so many voxel `faces` is in one cell."""
    area = faces * np.mean(np.prod(resolution) / np.array(resolution))
    return _ODDS * (affinity / _AFFINITY) ** 3 * _AREA / np.maximum(area, _NECK)


def _proposed_cuts(run: RunFolder, members: Members, layer: Layer) -> Rows:
    """The cuts in `corrections.csv` as candidates.

    A cut has one place, on the contact. A side with no voxel there gets its first voxel.
    """
    rows = read_sheet((run.store / CORRECTIONS).url, ("action",))
    ids = np.array([(row.id("a"), row.id("b")) for row in rows], np.uint64).reshape(-1, 2)
    volume = np.array([row.whole("gain") for row in rows]) * _NODE_VOLUME
    (a, b), voxels = np.searchsorted(members.ids, ids).T, ids.astype(np.int64) - 1
    for row, ends, numbers in zip(rows, ids, voxels, strict=True):
        box = Box.around(row.voxel(), (3, 3, 3)) & layer.bounds
        for side, found in enumerate(layer.read(box) == ends[:, None, None, None]):
            for voxel in np.argwhere(found)[:1] + box.start - layer.bounds.start:
                numbers[side] = np.ravel_multi_index(voxel, layer.bounds.shape)
    return _table(a, b, voxels, probability=_PROPOSED, together=True, volume=volume)
