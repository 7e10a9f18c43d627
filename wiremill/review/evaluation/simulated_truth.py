"""Bring the truth of a simulated sample into the frame that a run has aligned it in."""

import numpy as np
from scipy.spatial import KDTree

from wiremill.alignment.fine.displacement_field import Field
from wiremill.alignment.points import Mapping
from wiremill.alignment.window import Window
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.simulation.sample import KNOWN
from wiremill.simulation.tiles import tile_name
from wiremill.volumes.authorship import replacing
from wiremill.volumes.csv_files import to_csv
from wiremill.volumes.importers.importer import store_array
from wiremill.volumes.store import Store


def store_aligned_truth(sample: Store, run: RunFolder, lost: int) -> None:
    """Write `labels` and `synapses.csv` beside the sample, in the frame of the run's `aligned`.

    What no section shows is unlabelled. The section `lost` was never imaged, so its truth moves as
    the section before it does.
    """
    known, layer = sample.get_arrays(KNOWN), run.feed("aligned", "align").layer
    mapping = Mapping(run)
    window, labels = Window.of(layer.bounds), np.zeros(layer.bounds.shape, np.uint32)
    synapses = known["synapses"].copy()
    for z, plane in enumerate(labels, layer.bounds.start[0]):
        imaged = z - (z == lost)
        tile, section = mapping.tile(imaged, tile_name(imaged, 0, 0)), mapping.section(imaged)
        corner = known["corners"][imaged]
        recorded = Window.covering(known["labels"].shape[1:], 2)
        forward = Field.of(lambda points: section(tile(points - corner)), recorded)  # noqa: B023
        origins = _nearest(known["origins"][imaged], forward.inverse(window)(window.grid()), -9)
        plane[:] = _nearest(known["labels"][z], origins, 0)
        if len(here := np.flatnonzero(synapses["z"] == z)):
            points = np.column_stack([synapses["x"][here], synapses["y"][here]])
            nearest = KDTree(origins.reshape(-1, 2)).query(points)[1]
            synapses["x"][here], synapses["y"][here] = window.grid().reshape(-1, 2)[nearest].T
    with replacing(sample, "truth") as draft:
        store_array(labels, draft / "labels", layer.resolution, layer.bounds.start)
        draft.put("synapses.csv", to_csv(synapses.dtype.names or (), synapses.tolist()))


def _nearest(values: np.ndarray, points: np.ndarray, outside: int) -> np.ndarray:
    """The (y, x, ...) `values` at the (y, x, 2) `points`, which are x, y in pixels."""
    padded = np.pad(values, [(1, 1), (1, 1), (0, 0)][: values.ndim], constant_values=outside)
    x, y = np.moveaxis(np.rint(points).astype(int).clip(-1, values.shape[1::-1]) + 1, 2, 0)
    return np.asarray(padded[y, x])
