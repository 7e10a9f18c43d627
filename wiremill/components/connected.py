"""26-connected components across chunks.

A chunk's components are pieces: `id` (the lowest voxel number plus 1), `size`, the `sum` of their
voxels' z, y, x, and the corners `start` and `stop`. Its shell lists the voxels of pieces on its
faces: `number` in rising order, `id` and `value`. Voxels connect only if their values are equal.
"""

import itertools
from collections.abc import Callable

import numpy as np

from wiremill.errors import WiremillError
from wiremill.volumes.box import Box
from wiremill.volumes.grid import Grid
from wiremill.volumes.rows import Rows, components, concatenate, fold, group_starts, lookup, take

Summary = dict[str, Rows]
_PARTS = {"id": np.minimum, "size": np.add, "sum": np.add, "start": np.minimum, "stop": np.maximum}
_AROUND = np.array(list(itertools.product((-1, 0, 1), repeat=3)))
_MOST_CHUNKS = 2000  # for one object; the work grows with their square


def find_pieces(values: np.ndarray, box: Box, volume: Box) -> tuple[Rows, Summary]:
    """The runs of voxels along x, as `length` and piece `id` or 0; and the chunk's summary.

    `values` are (z, y, x), for the chunk `box` of `volume`, and 0 is background.
    """
    import cc3d

    labels = cc3d.connected_components(values, connectivity=26).ravel()
    starts = np.union1d(group_starts(labels), np.arange(0, box.size, box.shape[2]))
    runs = {"label": labels[starts], "size": np.diff(starts, append=box.size)}
    parts = take(runs, is_object := runs["label"] != 0)
    first = _points(starts[is_object], box)
    last = first + np.outer(parts["size"] - 1, (0, 0, 1))
    parts |= {"id": _numbers(first, volume) + np.uint64(1), "start": first, "stop": last + 1}
    parts["sum"] = (first + last) * parts["size"][:, None] // 2
    pieces = fold(parts, ("label",), _PARTS)
    del pieces["label"]
    ids = np.append(np.uint64(0), pieces["id"])

    outermost = labels.reshape(box.shape) != 0
    outermost[1:-1, 1:-1, 1:-1] = False
    places = np.flatnonzero(outermost)
    numbers = _numbers(_points(places, box), volume)
    shell = {"number": numbers, "id": ids[labels[places]], "value": values.ravel()[places]}
    return {"length": runs["size"], "id": ids[runs["label"]]}, {"pieces": pieces, "shell": shell}


def complete(index: int, grid: Grid, load: Callable[[int], Summary]) -> tuple[Rows, Rows]:
    """The whole components that have a piece in chunk `index`, and each piece's `id` and `to`.

    It follows those pieces from chunk to chunk, so it reads no farther than they reach.
    """
    summaries = {index: load(index)}
    reached = {index: summaries[index]["pieces"]["id"]}
    frontier, links = dict(reached), [np.zeros((2, 0), np.uint64)]
    while frontier:
        chunk, ids = frontier.popitem()
        shell = summaries[chunk]["shell"]
        beside = _neighbours(take(shell, np.isin(shell["id"], ids)), grid, chunk)
        for other in np.unique(beside["chunk"]).tolist():
            if other not in summaries:
                summaries[other], reached[other] = load(other), ids[:0]
            links.append(_links(take(beside, beside["chunk"] == other), summaries[other]["shell"]))
            if len(new := np.setdiff1d(links[-1][1], reached[other])):
                reached[other] = np.append(reached[other], new)
                frontier[other] = np.append(frontier.get(other, new[:0]), new)
        if len(summaries) > _MOST_CHUNKS:
            raise WiremillError(
                f"an object in {grid.box(index)} runs through more than {_MOST_CHUNKS} chunks; "
                "raise the threshold or the chunk_size"
            )

    tables = ((summaries[chunk]["pieces"], ids) for chunk, ids in reached.items())
    pieces = concatenate(take(table, np.isin(table["id"], ids)) for table, ids in tables)
    pieces = take(pieces, np.argsort(pieces["id"]))
    groups = components(len(pieces["id"]), *np.searchsorted(pieces["id"], np.hstack(links)))
    whole = fold(pieces | {"group": groups}, ("group",), _PARTS)
    del whole["group"]
    return whole, {"id": pieces["id"], "to": whole["id"][groups]}


def _points(numbers: np.ndarray, box: Box) -> np.ndarray:
    return np.transpose(np.unravel_index(numbers, box.shape)) + box.start


def _numbers(points: np.ndarray, volume: Box) -> np.ndarray:
    return np.ravel_multi_index(tuple((points - volume.start).T), volume.shape).astype(np.uint64)


def _neighbours(shell: Rows, grid: Grid, chunk: int) -> Rows:
    """The voxels of other chunks that touch `shell`, each with the `id` and `value` it touches."""
    volume, box = grid.bounds, grid.box(chunk)
    voxels, parts = _points(shell["number"].astype(np.int64), volume), []
    for step in _AROUND:
        points = voxels + step
        beyond = volume.holds(points) & ~box.holds(points)
        numbers = _numbers(points[beyond], volume)
        parts.append(take(shell, beyond) | {"number": numbers, "chunk": grid.home(numbers)})
    return concatenate(parts)


def _links(beside: Rows, shell: Rows) -> np.ndarray:
    """The pairs of ids, as two rows, whose voxels meet."""
    beside = take(beside, np.isin(beside["number"], shell["number"]))
    ids = lookup(shell["number"], shell["id"], beside["number"])
    same = lookup(shell["number"], shell["value"], beside["number"]) == beside["value"]
    return np.unique(np.stack([beside["id"][same], ids[same]]), axis=1)
