"""Store simulated tissue in the forms that runs and training read."""

from wiremill.simulation.tissue import RESOLUTION, Tissue
from wiremill.volumes.importer import store_array
from wiremill.volumes.sheets import to_csv
from wiremill.volumes.store import Store


def store_tissue(tissue: Tissue, store: Store) -> None:
    """Write the layers `image`, `labels`, `clefts` and `semantic`, and last `synapses.csv`."""
    store_array(tissue.image, store / "image", RESOLUTION, kind="image")
    for name in ("labels", "clefts", "semantic"):
        store_array(getattr(tissue, name), store / name, RESOLUTION)
    store.put("synapses.csv", to_csv(tissue.synapses.dtype.names or (), tissue.synapses.tolist()))
