"""Read a layer on another layer's voxels, or beyond its own."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from wiremill.volumes.box import Box, Resolution, triple
from wiremill.volumes.layer import Layer
from wiremill.volumes.rows import groups

Convert = Callable[[np.ndarray], np.ndarray]


class Readable(Protocol):
    def read(self, box: Box) -> np.ndarray: ...


def _nearest(voxels: np.ndarray, resolution: float, target: float) -> np.ndarray:
    """The voxel of size `target` that holds the centre of each voxel of size `resolution`."""
    return np.floor((voxels + 0.5) * resolution / target).astype(np.int64)


def footprint(box: Box, resolution: Resolution, layer: Layer) -> Box:
    """The voxels of `layer` that `read_nearest` needs for `box`."""
    ends = np.array([box.start, np.subtract(box.stop, 1)]).T
    first, last = np.transpose(list(map(_nearest, ends, resolution, layer.resolution)))
    return Box(triple(first), triple(last + 1))


def covers(layer: Layer, box: Box, resolution: Resolution) -> bool:
    """Whether `layer` spans `box`. Downsampling may have dropped a last, partial voxel."""
    coarser = triple(np.greater(layer.resolution, resolution))
    needed = footprint(box, resolution, layer)
    return needed in layer.bounds.grown(coarser, coarser) and (needed & layer.bounds).size > 0


def read_nearest(
    layer: Layer, box: Box, resolution: Resolution, convert: Convert = np.asarray
) -> np.ndarray:
    """The values of `layer` at the voxels of `box`, whose size is `resolution`, z, y, x in nm.

    They are `convert`ed while they are still the layer's own, which may be far fewer.
    """
    if layer.resolution == resolution:
        return convert(layer.read(box))
    picks = []
    for axis, nm in enumerate(layer.resolution):
        voxels = _nearest(np.arange(box.start[axis], box.stop[axis]), resolution[axis], nm)
        picks.append(voxels.clip(layer.bounds.start[axis], layer.bounds.stop[axis] - 1))
    return _read_picks(layer, picks, convert)


def read_voxels(
    layer: Layer,
    voxels: np.ndarray,
    within: Box | None = None,
    read: Callable[[Box], np.ndarray] | None = None,
) -> np.ndarray:
    """The value at each of the (n, 3) z, y, x `voxels`, and 0 outside `within` or the layer.

    It holds one chunk at a time, and reads none twice. `read` may take the place of the layer's.
    """
    bounds, read = within or layer.bounds, read or layer.read
    values, inside = np.zeros(len(voxels), layer.dtype), np.flatnonzero(bounds.holds(voxels))
    homes = layer.grid.index_of(voxels[inside])
    for members in groups(homes):
        box, rows = layer.grid.box(int(homes[members[0]])) & bounds, inside[members]
        values[rows] = read(box)[tuple((voxels[rows] - box.start).T)]
    return values


def mirrored(box: Box, limit: Box) -> list[np.ndarray]:
    """The z, y and x of `box`, with those beyond `limit` reflected into it."""
    picks = []
    for start, stop, origin, side in zip(
        box.start, box.stop, limit.start, limit.shape, strict=True
    ):
        phase = (np.arange(start, stop) - origin) % (2 * side)
        picks.append(origin + np.minimum(phase, 2 * side - 1 - phase))
    return picks


def read_mirrored(layer: Readable, box: Box, limit: Box) -> np.ndarray:
    """The voxels of `box`, where space beyond `limit` holds its mirror images."""
    return layer.read(box) if box in limit else _read_picks(layer, mirrored(box, limit))


def _read_picks(
    layer: Readable, picks: list[np.ndarray], convert: Convert = np.asarray
) -> np.ndarray:
    """The voxels at every combination of the z, y and x in `picks`."""
    data = layer.read(Box(triple(p.min() for p in picks), triple(p.max() + 1 for p in picks)))
    data = convert(data)
    for axis, pick in zip((-1, -2, -3), picks[::-1], strict=True):
        data = data.take(pick - pick.min(), axis)
    return data
