"""Store simulated tissue in the forms that runs and training read."""

from collections.abc import Mapping

import numpy as np

from wiremill.simulation.damage import Kind, distort
from wiremill.simulation.tiles import cut_tiles, store_tiles
from wiremill.simulation.tissue import RESOLUTION, Tissue
from wiremill.volumes.csv_files import to_csv
from wiremill.volumes.importers.importer import store_array
from wiremill.volumes.store import Store

KNOWN = "known.arrays"


def store_tissue(tissue: Tissue, store: Store) -> None:
    """Write the layers `image`, `labels`, `clefts` and `semantic`, and last `synapses.csv`."""
    store_array(tissue.image, store / "image", RESOLUTION, kind="image")
    for name in ("labels", "clefts", "semantic"):
        store_array(getattr(tissue, name), store / name, RESOLUTION)
    store.put("synapses.csv", to_csv(tissue.synapses.dtype.names or (), tissue.synapses.tolist()))


def store_sections(
    tissue: Tissue, store: Store, tears: Mapping[int, Kind], lost: int, rng: np.random.Generator
) -> None:
    """Write `tissue` as a lab would get it: four tiles of each misaligned section, and a list.

    Last comes `KNOWN`, which is for scoring: the truth, and where each section's pixels are in it.
    """
    tiles, origins, corners = [], [], []
    for z, section in enumerate(tissue.image):
        damaged = distort(section, rng, 2, 6, 1.5, (tears[z], 12) if z in tears else None)
        recorded = cut_tiles(damaged.pixels, z, 2, 0.25, 4, rng)
        tiles += recorded if z != lost else []
        origins.append(np.where(damaged.defects[..., None], np.float32(-9), damaged.origin))
        corners.append(recorded[0].true)
    store_tiles(tiles, store / "tiles")
    known = {"labels": tissue.labels, "synapses": tissue.synapses}
    store.put_arrays(KNOWN, known | {"origins": np.stack(origins), "corners": np.stack(corners)})
