"""A block of tissue: neurites, the synapses between them, and its micrograph."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from wiremill.simulation import micrograph, neurites
from wiremill.volumes.box import Box, Resolution, Triple

RESOLUTION: Resolution = (30.0, 12.0, 12.0)
SYNAPSE = np.dtype([(name, np.int64) for name in ("id", "x", "y", "z", "pre_id", "post_id")])

_SLICES = 2  # per section; averaging them blurs oblique membranes as a real section does
_SPACING: Resolution = (RESOLUTION[0] / _SLICES, *RESOLUTION[1:])
_SYNAPSES_PER_UM3 = 1.6
_SYNAPSE_GAP = 450.0  # nm between centres
_WINDOW = (53, 65, 65)  # voxels that hold a synapse and its vesicles


@dataclass(frozen=True)
class Tissue:
    """A sample with its truth, in (z, y, x) arrays at `RESOLUTION`.

    A synapse's `id` is its label in `clefts`. `semantic` has 2 in axons and 3 in dendrites.
    """

    image: np.ndarray
    labels: np.ndarray
    clefts: np.ndarray
    synapses: np.ndarray
    semantic: np.ndarray


def simulate(shape: Triple, seed: int) -> Tissue:
    """Make a small sample of (z, y, x) `shape` in memory. `seed` fixes every voxel."""
    rng = np.random.default_rng(seed)
    cells, is_dendrite = neurites.grow((shape[0] * _SLICES, *shape[1:]), _SPACING, rng)
    clefts = np.zeros(cells.shape, np.uint32)
    density, vesicles = np.zeros((2, *cells.shape), np.float32)
    bounds, rows = Box.at((0, 0, 0), cells.shape), list[tuple[int, ...]]()
    for centre, pre, post in _sites(cells, is_dendrite, rng):
        window = Box.around(centre, _WINDOW) & bounds
        index = window.within(bounds)
        offsets = zip(np.ogrid[index], centre, _SPACING, strict=True)
        reach = np.sqrt(sum(((axis - c) * nm) ** 2 for axis, c, nm in offsets))
        to_pre = ndimage.distance_transform_edt(cells[index] != pre, _SPACING)
        to_post = ndimage.distance_transform_edt(cells[index] != post, _SPACING)
        radius = rng.uniform(110, 200)
        cleft = (to_pre + to_post <= 31) & (reach < radius)
        if cleft.sum() < 450:
            continue
        rows.append((len(rows) + 1, centre[2], centre[1], centre[0] // _SLICES, pre, post))
        clefts[index][cleft] = len(rows)
        density[index] += (to_post <= 12) * (to_pre < rng.uniform(35, 55)) * (reach < radius)
        vesicles[index] += (to_pre == 0) * (reach < rng.uniform(280, 380))

    slices = micrograph.stain(cells, density, vesicles, _SPACING, rng)
    image = micrograph.photograph(slices.reshape(shape[0], _SLICES, *shape[1:]).mean(1), rng)
    labels = cells[::_SLICES].copy()
    labels[micrograph.borders(labels, axes=(1, 2))] = 0
    semantic = (2 + is_dendrite[cells[::_SLICES]]).astype(np.uint8)
    return Tissue(image, labels, clefts[::_SLICES], np.array(rows, SYNAPSE), semantic)


def _sites(
    cells: np.ndarray, is_dendrite: np.ndarray, rng: np.random.Generator
) -> list[tuple[np.ndarray, int, int]]:
    """Well-spaced places where a wide stretch of axon meets a dendrite, one for each pair."""
    wanted = round(cells.size * np.prod(_SPACING) / 1e9 * _SYNAPSES_PER_UM3)
    dendritic = is_dendrite[cells]
    touching = np.argwhere(~dendritic[..., 1:-1] & (dendritic[..., :-2] | dendritic[..., 2:]))
    sideways = np.argwhere(~dendritic[:, 1:-1] & (dendritic[:, :-2] | dendritic[:, 2:]))
    points = np.vstack([touching + np.array([0, 0, 1]), sideways + np.array([0, 1, 0])])
    bounds = Box.at((0, 0, 0), cells.shape)
    sites: list[tuple[np.ndarray, int, int]] = []
    for centre in rng.permutation(points)[: wanted * 40]:
        around, close = Box.around(centre, (17, 21, 21)), Box.around(centre, (1, 3, 3))
        if around not in bounds or len(sites) == wanted:
            continue
        pre, beside = int(cells[tuple(centre)]), cells[close.within(bounds)]
        post = int(beside[is_dendrite[beside]][0])
        near = cells[around.within(bounds)]
        crowded = any(
            (a, b) == (pre, post) or np.linalg.norm((centre - other) * _SPACING) < _SYNAPSE_GAP
            for other, a, b in sites
        )
        if not crowded and min((near == pre).mean(), (near == post).mean()) > 0.27:
            sites.append((centre, pre, post))
    return sites
