"""Store simulated tissue in the forms that runs and training read."""

from wiremill.simulation.tissue import RESOLUTION, Tissue
from wiremill.volumes.importer import import_volume
from wiremill.volumes.sources import from_array
from wiremill.volumes.store import Store


def store_tissue(tissue: Tissue, store: Store) -> None:
    """Write the layers `image`, `labels` and `clefts`, and last of all `synapses.csv`."""
    import_volume(from_array(tissue.image), store / "image", resolution=RESOLUTION, kind="image")
    for name, array in (("labels", tissue.labels), ("clefts", tissue.clefts)):
        import_volume(from_array(array), store / name, resolution=RESOLUTION, kind="labels")
    rows = [tissue.synapses.dtype.names or (), *tissue.synapses.tolist()]
    store.put("synapses.csv", "".join(",".join(map(str, row)) + "\n" for row in rows).encode())
