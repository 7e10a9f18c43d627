"""Coarser scales of a layer."""

from dataclasses import replace

import numpy as np

from wiremill.volumes.box import Box, Triple, triple
from wiremill.volumes.grid import Grid
from wiremill.volumes.layer import SHARD, Layer
from wiremill.volumes.store import Store

MAX_LEVELS = 14
_SMALLEST = 128  # voxels along the longest side
_PIECE = (64, 256, 256)


def factor(layer: Layer) -> Triple:
    """The z, y, x step to the next scale: 2, but 1 in z while sections are thicker than pixels."""
    z, y, x = layer.resolution
    return 2 if z < 1.5 * max(y, x) else 1, 2, 2


def tasks(bounds: Box, store: Store) -> Grid:
    return Grid(bounds, SHARD if store.sharded else _PIECE)


def pieces(layer: Layer, task: Box) -> Grid:
    """The parts of a task's box that are computed at once, each of whole chunks."""
    chunk = np.array(layer.grid.chunk)
    return Grid(task, triple(-(np.array(_PIECE) // -chunk) * chunk))


def coarser_scales(layer: Layer) -> list[Layer]:
    """The scales above `layer`, finest first. A coarse voxel `v` holds the fine ones from `2 v`."""
    scales = [layer]
    while len(scales) <= MAX_LEVELS and max(scales[-1].bounds.shape[1:]) > _SMALLEST:
        fine, steps = scales[-1], np.array(factor(scales[-1]))
        bounds = Box(triple(fine.bounds.start // steps), triple(-(fine.bounds.stop // -steps)))
        z, y, x = (steps * fine.resolution).tolist()
        grid = tasks(bounds, layer.store)
        scale = Layer.new(layer.store, grid, (z, y, x), layer.dtype, layer.channels)
        scales.append(replace(scale, encoding=layer.encoding))
    return scales[1:]


def source_of(fine: Layer, box: Box) -> Box:
    """The voxels of `fine` under `box` of the next scale. They may pass its bounds."""
    steps = np.array(factor(fine))
    return Box(triple(box.start * steps), triple(box.stop * steps))


def downsample(fine: Layer, box: Box) -> np.ndarray:
    """`box` of the scale above `fine`, as (channel, z, y, x): the mean, or the commonest label."""
    import tinybrain

    steps, source = np.array(factor(fine)), source_of(fine, box)
    inside = source & fine.bounds
    data = fine.read(inside).reshape(-1, *inside.shape)
    edges = np.transpose(
        [np.subtract(inside.start, source.start), np.subtract(source.stop, inside.stop)]
    )
    data = np.pad(data, [(0, 0), *edges], "edge") if edges.any() else data
    pool = tinybrain.downsample_segmentation if fine.labels else tinybrain.downsample_with_averaging
    return np.ascontiguousarray(pool(data.T, (*steps[::-1].tolist(), 1))[0].T)
