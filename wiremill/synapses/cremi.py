"""Make training layers from a file of the CREMI challenge. Its lengths are z, y, x in nm."""

import io
from typing import Any

import h5py
import numpy as np

from wiremill.errors import WiremillError
from wiremill.nets.training.recipe import Volume
from wiremill.volumes.box import Box, Resolution, flip, triple
from wiremill.volumes.csv_files import to_csv
from wiremill.volumes.importers.importer import CREMI_IGNORED, store_array
from wiremill.volumes.store import Store


def from_cremi(volume: Volume, store: Store) -> Volume:
    """`volume`, with layers in `store` from its CREMI file for those that it does not name."""
    source = Store(str(volume.cremi))
    try:
        folder, name = Store.holding(source.url)
        with h5py.File(source.path or io.BytesIO(folder.require(name))) as file:
            made = _unpack(file, store)
        given = {key: getattr(volume, key) for key in made if getattr(volume, key)}
        return volume.model_copy(update=made | given | {"cremi": None})
    except (OSError, LookupError, ValueError) as error:
        raise WiremillError(f"{source} cannot be read as a CREMI file: {error}") from None


def _unpack(file: Any, store: Store) -> dict[str, str]:
    raw = file["volumes/raw"]
    z, y, x = map(float, raw.attrs["resolution"])
    resolution = z, y, x

    def box_of(data: Any) -> Box:
        return Box.at(np.rint(np.divide(data.attrs.get("offset", 0), resolution)), data.shape)

    made = {"image": store_array(raw, store / "image", resolution, box_of(raw).start, "image")}
    ignored, cells = None, None
    for key, name in (("clefts", "clefts"), ("labels", "neuron_ids")):
        if (data := file.get(f"volumes/labels/{name}")) is not None:
            ids, box = data[:].astype(np.uint64), box_of(data)
            ignored = (ids == CREMI_IGNORED) | (False if ignored is None else ignored)
            ids[ids >= CREMI_IGNORED] = 0
            made[key] = store_array(ids, store / key, resolution, box.start)
            cells = ids if key == "labels" else None
    if ignored is not None:
        made["mask"] = store_array(~ignored, store / "mask", resolution, box.start)
    if cells is not None and "annotations/presynaptic_site/partners" in file:
        rows = _synapses(file["annotations"], cells, box, resolution)
        store.put("synapses.csv", to_csv(("x", "y", "z", "pre_id", "post_id"), rows))
        made["synapses"] = (store / "synapses.csv").url
    return made


def _synapses(
    annotations: Any, cells: np.ndarray, box: Box, resolution: Resolution
) -> list[tuple[int, ...]]:
    """A point midway between each pair of sites, and the cells that the sites are in."""
    places = (annotations["locations"][:] + annotations.attrs.get("offset", 0)) / resolution
    sites = dict(zip(annotations["ids"][:].tolist(), np.rint(places).astype(int), strict=True))
    rows = []
    for pair in annotations["presynaptic_site/partners"][:].tolist():
        ends = [sites[site] for site in pair]
        if all(Box.at(end, (1, 1, 1)) in box for end in ends):
            partners = (int(cells[tuple(end - box.start)]) for end in ends)
            rows.append((*flip(triple(np.sum(ends, 0) // 2)), *partners))
    return rows
