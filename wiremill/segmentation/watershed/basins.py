"""The watershed within a chunk: follow the strongest edges to find basins."""

import numpy as np

from wiremill.segmentation.jit import kernel, new_row_mask, number_sets, relabel, set_places, unite

# What a voxel is linked to: the voxel before it along x, y, z, then the one after it.
BACK_X, BACK_Y, BACK_Z, ON_X, ON_Y, ON_Z = (np.uint8(1 << bit) for bit in range(6))
_LIVE = np.uint8(64)


def find_basins(
    levels: np.ndarray,
    beyond: tuple[np.ndarray, ...],
    inner: tuple[bool, ...],
    low: int,
    high: int,
    out: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Label the basins of Zlateski and Seung 2015, in order of their first voxel; 0 is background.

    `levels` are (3, z, y, x): each voxel's affinity to the one before it in x, y and z, as
    integers. Those above `low` are live, and those above `high` always link. `beyond` holds, for x,
    y and z, the 2D levels of the edges that leave the chunk's far face, and `inner` says whether
    the edges that leave its near face exist.

    Returns the (z, y, x) labels, in `out` if that is given, and the bits of the links that each
    voxel chose; and for each label its first voxel's number and its size in voxels.
    """
    # Large arrays come from numpy, which asks for huge pages where numba does not.
    scalar, links = levels.dtype.type, np.empty(levels.shape[1:], np.uint8)
    _choose_links(levels, beyond, np.array(inner), scalar(low), scalar(high), links)
    labels = np.empty(links.shape, np.uint32) if out is None else out
    # Union-find works on runs of linked voxels along x. Pages that no run reaches cost nothing.
    parent = np.empty(links.size + 1, np.uint32)
    starts = np.empty(links.size + 1, np.uint32)
    runs = _link_runs(links, labels, parent, starts)
    first = starts[number_sets(parent[:runs])]
    sizes = _sizes(labels.reshape(-1), parent[:runs], starts, len(first))
    return relabel(labels, parent, labels), links, first, sizes


@kernel
def _choose_links(
    levels: np.ndarray,
    beyond: tuple[np.ndarray, ...],
    inner: np.ndarray,
    low: int,
    high: int,
    links: np.ndarray,
) -> None:
    """Fill `links`, row by row, from the levels of each voxel's six edges; absent ones are 0."""
    (_, depth, height, width), (beyond_x, beyond_y, beyond_z) = levels.shape, beyond
    along, nothing = np.zeros(width + 1, levels.dtype), np.zeros(width, levels.dtype)
    for z in range(depth):
        for y in range(height):
            row = levels[0, z, y]
            for x in range(width):
                along[x] = row[x]
            along[0], along[width] = row[0] if inner[0] else 0, beyond_x[z, y]
            back_y = levels[1, z, y] if y or inner[1] else nothing
            back_z = levels[2, z, y] if z or inner[2] else nothing
            on_y = levels[1, z, y + 1] if y + 1 < height else beyond_y[z]
            on_z = levels[2, z + 1, y] if z + 1 < depth else beyond_z[y]
            _choose_row(along, back_y, back_z, along[1:], on_y, on_z, low, high, links[z, y])


@kernel
def _choose_row(
    back_x: np.ndarray,
    back_y: np.ndarray,
    back_z: np.ndarray,
    on_x: np.ndarray,
    on_y: np.ndarray,
    on_z: np.ndarray,
    low: int,
    high: int,
    links: np.ndarray,
) -> None:
    """Link each voxel of a row along its strongest edge, and those before it that pass `high`.

    The six (x,) levels come in order of edge number, so of equal edges the first wins.
    """
    for x in range(len(links)):
        best = max(max(max(back_x[x], back_y[x]), max(back_z[x], on_x[x])), max(on_y[x], on_z[x]))
        way = ON_Y if on_y[x] == best else ON_Z
        way = ON_X if on_x[x] == best else way
        way = BACK_Z if back_z[x] == best else way
        way = BACK_Y if back_y[x] == best else way
        way = BACK_X if back_x[x] == best else way
        sure = (back_x[x] > high) | (back_y[x] > high) << 1 | (back_z[x] > high) << 2
        links[x] = (way | sure | _LIVE) if best > low else 0


@kernel
def _link_runs(
    links: np.ndarray, labels: np.ndarray, parent: np.ndarray, starts: np.ndarray
) -> int:
    """Put each voxel's run in `labels`, unite the runs that link in y or z, and count the runs."""
    depth, height, width = links.shape
    along_x = np.zeros((2, height, width), np.uint8)  # linked to the voxel before; planes in turn
    across, (mask, places) = np.empty(width, np.uint8), new_row_mask(width)
    parent[0], runs = 0, 1
    for z in range(depth):
        for y in range(height):
            row, continues, run = links[z, y], along_x[z & 1, y], labels[z, y]
            _join_row(row[1:], row, BACK_X, ON_X, continues[1:])
            runs = _number_runs(row, continues, (z * height + y) * width, runs, run, parent, starts)
            for z0, y0, back, on in ((z, y - 1, BACK_Y, ON_Y), (z - 1, y, BACK_Z, ON_Z)):
                if z0 < 0 or y0 < 0:
                    continue
                _join_row(row, links[z0, y0], back, on, across)
                _new_pairs(across, continues, along_x[z0 & 1, y0], mask)
                run_before = labels[z0, y0]
                for place in range(set_places(mask, places)):
                    unite(parent, run[places[place]], run_before[places[place]])
    return runs


@kernel
def _join_row(
    row: np.ndarray, before: np.ndarray, back: np.uint8, on: np.uint8, out: np.ndarray
) -> None:
    """Two voxels are linked if either has chosen the edge between them."""
    for x in range(len(out)):
        out[x] = ((row[x] & back) | (before[x] & on)) != 0


@kernel
def _number_runs(
    links: np.ndarray,
    along_x: np.ndarray,
    voxel: int,
    runs: int,
    labels: np.ndarray,
    parent: np.ndarray,
    starts: np.ndarray,
) -> int:
    """Number the runs of a row whose first voxel is `voxel`, from `runs` on; return the next."""
    first, count = runs, np.uint64(runs)
    for x in range(len(links)):
        live = np.uint64(links[x] >> 6)
        starts[count] = voxel + x
        count += live - np.uint64(along_x[x])  # a live voxel starts a run, unless it continues one
        labels[x] = (count - np.uint64(1)) * live
    for run in range(first, np.int64(count)):
        parent[np.uint64(run)] = run
    return np.int64(count)  # type: ignore[return-value]


@kernel
def _new_pairs(across: np.ndarray, along: np.ndarray, before: np.ndarray, out: np.ndarray) -> None:
    """Keep the links across rows, but not one that joins the same runs as the link before it."""
    out[0] = across[0]
    for x in range(len(across) - 1):
        out[x + 1] = across[x + 1] & ~(across[x] & along[x + 1] & before[x + 1])


@kernel
def _sizes(runs: np.ndarray, basin: np.ndarray, starts: np.ndarray, count: int) -> np.ndarray:
    """Each basin's voxels. A run reaches to the start of the next, less background between them."""
    sizes = np.zeros(count, np.uint32)
    for run in range(1, len(basin)):
        stop = np.int64(starts[run + 1]) if run + 1 < len(basin) else np.int64(len(runs))
        while runs[np.uint64(stop - 1)] != run:
            stop -= 1
        sizes[basin[run]] += stop - starts[run]
    return sizes
