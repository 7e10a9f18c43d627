"""Make training layers from listed synapses."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from wiremill.nets.training.recipe import Volume
from wiremill.simulation.micrograph import borders
from wiremill.volumes.box import Box, Resolution, triple
from wiremill.volumes.csv_files import Row, read_sheet, to_csv
from wiremill.volumes.importers.importer import store_array
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store

_RADIUS = 170  # nm around a listed point, within which the partners' contact is cleft
_UNSURE = 2.5 * _RADIUS  # a real cleft may go on this far
_GAP = 50  # nm between the partners' surfaces
_INSIDE = 36  # nm from a cell's outline, beyond which no cleft reaches


def paint_clefts(
    labels: np.ndarray,
    resolution: Resolution,
    sites: Sequence[tuple[np.ndarray, int, int]],
    reach: float,
    complete: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Clefts where each site's partners meet near its point, and a mask of what that decides.

    `labels` and both results are (z, y, x). A site is a z, y, x voxel and its two partners' ids,
    and a cleft's id is its site's number, from 1. Membranes farther than `reach` nm from every
    point, or outside the mask `complete` if there is one, may be unlisted synapses, and are left
    out; the insides of cells are known everywhere.
    """
    bounds = Box.at((0, 0, 0), labels.shape)
    clefts = np.zeros(labels.shape, np.uint32)
    known, unsure = interiors(labels, resolution), np.zeros(labels.shape, bool)

    if complete is not None:
        known, reach = known | complete, 0

    def around(point: np.ndarray, radius: float) -> tuple[tuple[slice, ...], np.ndarray]:
        shape = triple(2 * np.minimum(np.ceil(np.divide(radius, resolution)), labels.shape) + 1)
        index = (Box.around(point, shape) & bounds).within(bounds)
        offsets = zip(np.ogrid[index], point, resolution, strict=True)
        return index, np.sqrt(sum((((at - c) * nm) ** 2).astype("f4") for at, c, nm in offsets))

    for number, (point, pre, post) in enumerate(sites, 1):
        index, distance = around(point, reach)
        known[index] |= distance < reach
        index, distance = around(point, _UNSURE)
        sides = [labels[index] == partner for partner in (pre, post)]
        if not (pre and post and sides[0].any() and sides[1].any()):
            unsure[index] |= distance < _UNSURE
            continue
        gap = sum(ndimage.distance_transform_edt(~side, resolution) for side in sides)
        widest = max(_GAP, max(resolution))
        clefts[index][(gap <= widest) & (distance < _RADIUS)] = number
        unsure[index] |= (gap <= 1.5 * widest) & (distance < _UNSURE)
    return clefts, (known & ~unsure) | (clefts > 0)


def interiors(labels: np.ndarray, resolution: Resolution) -> np.ndarray:
    """The voxels that are too far inside a cell to be part of a cleft."""
    sides = triple(2 * np.maximum(np.rint(np.divide(_INSIDE, resolution)), 1) + 1)
    edge = borders(labels, (1, 2)) | (labels == 0)
    edge = ndimage.maximum_filter(edge, (1, *sides[1:]))
    across = borders(labels, (0,))
    return ~(edge | across | np.roll(across, -1, 0))


def from_points(volume: Volume, store: Store, for_clefts: bool) -> Volume:
    """`volume`, with clefts drawn around its points. The cleft net also gets their mask."""
    layer = Layer.open(str(volume.labels))
    box = layer.bounds & Box.from_xyz(volume.bbox) if volume.bbox else layer.bounds
    rows = read_sheet(str(volume.synapses), ("x", "y", "z", "pre_id", "post_id"))
    sites = [(row.voxel(layer.bounds) - box.start, *_partners(row)) for row in rows]
    labels = layer.read(box)
    near = [n for n, site in enumerate(sites) if Box.at(site[0] + box.start, (1, 1, 1)) in box]
    complete = Layer.open(volume.complete).read(box) != 0 if volume.complete else None
    clefts, known = paint_clefts(
        labels, layer.resolution, [sites[n] for n in near], volume.reach, complete
    )
    drawn = [rows[near[number - 1]].cells for number in np.unique(clefts[clefts > 0])]
    columns = list(drawn[0]) if drawn else ["x", "y", "z", "pre_id", "post_id"]
    store.put("synapses.csv", to_csv(columns, ([r.get(c) for c in columns] for r in drawn)))
    made = {"clefts": store_array(clefts, store / "clefts", layer.resolution, box.start)}
    if for_clefts:
        if volume.mask:
            known &= Layer.open(volume.mask).read(box) != 0
        made["mask"] = store_array(known, store / "mask", layer.resolution, box.start)
    return volume.model_copy(update=made | {"synapses": (store / "synapses.csv").url})


def _partners(row: Row) -> tuple[int, int]:
    return (row.id("pre_id"), row.id("post_id")) if row.has("pre_id", "post_id") else (0, 0)
