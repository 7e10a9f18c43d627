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
from wiremill.volumes.rows import Rows, components, concatenate, fold, lookup, take

Summary = dict[str, Rows]
_PARTS = {"id": np.minimum, "size": np.add, "sum": np.add, "start": np.minimum, "stop": np.maximum}
_AROUND = np.array(list(itertools.product((-1, 0, 1), repeat=3)))
_MOST_CHUNKS = 2000


def find_pieces(values: np.ndarray, box: Box, volume: Box) -> tuple[Rows, Summary]:
    """The `place` and piece `id` of each voxel that is not 0, and the chunk's summary."""
    import cc3d

    places = np.flatnonzero(values)
    labels = cc3d.connected_components(values, connectivity=26).ravel()[places]
    local = np.transpose(np.unravel_index(places, box.shape))
    points = local + box.start
    numbers = _numbers(points, volume)
    voxels = {"id": numbers + np.uint64(1), "size": np.ones(len(places), np.int64)}
    voxels |= {"sum": points, "start": points, "stop": points + 1}
    pieces = fold(voxels | {"label": labels}, ("label",), _PARTS)
    ids = pieces["id"][np.searchsorted(pieces.pop("label"), labels)]
    outermost = ((local == 0) | (local == np.subtract(box.shape, 1))).any(1)
    shell = take({"number": numbers, "id": ids, "value": values.ravel()[places]}, outermost)
    return {"place": places, "id": ids}, {"pieces": pieces, "shell": shell}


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


def _numbers(points: np.ndarray, volume: Box) -> np.ndarray:
    return np.ravel_multi_index(tuple((points - volume.start).T), volume.shape).astype(np.uint64)


def _neighbours(shell: Rows, grid: Grid, chunk: int) -> Rows:
    """The voxels of other chunks that touch `shell`, each with the `id` and `value` it touches."""
    volume, box = grid.bounds, grid.box(chunk)
    own = np.transpose(np.unravel_index(shell["number"].astype(np.int64), volume.shape))
    points = own[:, None] + volume.start + _AROUND
    beyond = volume.holds(points) & ~box.holds(points)
    numbers = _numbers(points[beyond], volume)
    return take(shell, np.nonzero(beyond)[0]) | {"number": numbers, "chunk": grid.home(numbers)}


def _links(beside: Rows, shell: Rows) -> np.ndarray:
    """The pairs of ids, as two rows, whose voxels meet."""
    beside = take(beside, np.isin(beside["number"], shell["number"]))
    ids = lookup(shell["number"], shell["id"], beside["number"])
    same = lookup(shell["number"], shell["value"], beside["number"]) == beside["value"]
    return np.unique(np.stack([beside["id"][same], ids[same]]), axis=1)
