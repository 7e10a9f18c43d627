"""The places on which examples for clefts, partners and signs are centred."""

import numpy as np

from wiremill.errors import WiremillError
from wiremill.volumes.box import Box
from wiremill.volumes.cache import Cached
from wiremill.volumes.csv_files import read_sheet
from wiremill.volumes.grid import Grid
from wiremill.volumes.rescale import Rescaling
from wiremill.volumes.store import Store

Synapse = dict[str, int]  # its voxel as z, y and x, and its columns of the list


def cleft_at(pieces: np.ndarray, synapse: Synapse, box: Box) -> int:
    """The connected cleft that is nearest to a synapse's point, or 0 if there is none."""
    if not len(voxels := np.argwhere(pieces)):
        return 0
    away = voxels + box.start - [synapse[axis] for axis in "zyx"]
    return int(pieces[tuple(voxels[np.square(away).sum(1).argmin()])])


def read_synapses(
    url: str, columns: tuple[str, ...], whole: Box, scaling: Rescaling
) -> list[Synapse]:
    """The listed synapses in the used part of the image `whole`, in the model's voxels."""
    synapses, bounds = [], scaling.source
    for row in read_sheet(url, ("x", "y", "z", *columns)):
        if Box.at(voxel := row.voxel(whole), (1, 1, 1)) in bounds and row.has(*columns):
            place = bounds.start + ((voxel - bounds.start + 0.5) // scaling.step).astype(int)
            synapses.append(site_at(place) | {column: row.id(column) for column in columns})
    if not synapses:
        raise WiremillError(f"{Store(url)} lists no synapses within {bounds}")
    return synapses


def find_objects(layer: Cached, grid: Grid) -> list[Synapse]:
    """Places on clefts or lookalikes, which patches taken at random would seldom show."""
    import cc3d

    found = []
    for box in grid:
        pieces = cc3d.connected_components(layer.read(box) != 0)
        found += list(cc3d.statistics(pieces)["centroids"][1:].astype(int) + box.start)
    return list(map(site_at, found))


def site_at(voxel: np.ndarray) -> Synapse:
    return dict(zip("zyx", voxel.tolist(), strict=True))
