"""Read scattered voxels, and single skeletons."""

from collections.abc import Callable

import numpy as np

from wiremill.engine.stage import Feed
from wiremill.shapes.stored import StoredShapes
from wiremill.volumes.box import Box
from wiremill.volumes.grid import Grid
from wiremill.volumes.rows import group_starts
from wiremill.volumes.store import Store


def chunks_of(grid: Grid, voxels: np.ndarray) -> np.ndarray:
    """The index of the chunk of each of the (n, 3) `voxels`, which are inside `grid`."""
    cells = (voxels - grid.bounds.start) // grid.chunk
    return np.asarray(np.ravel_multi_index(tuple(cells.T), grid.shape), np.uint64)


def look_up(feed: Feed, read: Callable[[Box], np.ndarray], voxels: np.ndarray) -> np.ndarray:
    """What `read` gives at each of the (n, 3) z, y, x `voxels` of `feed`, or 0 outside its box.

    It holds one storage chunk at a time, and reads none that has no such voxel.
    """
    grid, box = feed.layer.grid, feed.box
    values, inside = np.zeros(len(voxels), np.uint64), np.flatnonzero(box.holds(voxels))
    homes = chunks_of(grid, voxels[inside])
    order = np.argsort(homes)
    for members in np.split(order, group_starts(homes[order]))[1:]:
        part, rows = grid.box(int(homes[members[0]])) & box, inside[members]
        values[rows] = read(part)[tuple((voxels[rows] - part.start).T)]
    return values


def skeleton_reader(segmentation: Store) -> Callable[[int], tuple[np.ndarray, np.ndarray]]:
    """The function from a segment's id to its (n, 3) nodes, z, y, x in nm, and (m, 2) edges."""
    stored = StoredShapes(segmentation / "skeletons")

    def read(segment: int) -> tuple[np.ndarray, np.ndarray]:
        nodes, _, edges = stored.skeleton(int(segment))
        return nodes, edges

    return read
