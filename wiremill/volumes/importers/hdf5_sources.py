"""HDF5 datasets, with the attributes that CREMI and ilastik give them."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from wiremill.errors import WiremillError
from wiremill.volumes.box import triple
from wiremill.volumes.importers.source import Index, Kind, Source, from_array

CREMI_IGNORED = np.uint64(2**64 - 2)  # and one more is its background
_CREMI = {"image": "/volumes/raw", "labels": "/volumes/labels/neuron_ids"}


def open_hdf5(path: Path, name: str | None, kind: Kind) -> Source:
    """Without a name, it is the file's only dataset, or CREMI's for the kind."""
    file, names = h5py.File(path, "r"), list[str]()
    file.visititems(
        lambda key, item: names.append(f"/{key}") if isinstance(item, h5py.Dataset) else None
    )
    wanted = name or (names[0] if len(names) == 1 else _CREMI.get(kind, "/"))
    if not isinstance(dataset := file.get(wanted), h5py.Dataset):
        problem = f"has no dataset {name}" if name else "needs a dataset, as in FILE.h5:/raw"
        raise WiremillError(f"{path} {problem}; it holds {', '.join(names[:20]) or 'none'}")
    source = described(dataset)
    if not (dataset.name.startswith("/volumes/labels/") and dataset.dtype == np.uint64):
        return source

    def read(index: Index) -> np.ndarray:
        ids = source.read(index)
        return np.asarray(ids * (ids < CREMI_IGNORED))

    return replace(source, read=read)


def described(dataset: h5py.Dataset) -> Source:
    """Sizes are z, y, x: `resolution` and `offset` in nm, or `element_size_um`."""
    source, attributes = from_array(dataset), dataset.attrs
    microns = np.ravel(attributes.get("element_size_um", ()))
    sizes = np.ravel(
        attributes.get("resolution", microns * 1e3 if microns.dtype.kind == "f" else ())
    )
    if (
        sizes.dtype.kind not in "uif"
        or len(sizes) != 3
        or not ((sizes > 0) & np.isfinite(sizes)).all()
    ):
        return source
    z, y, x = (float(f"{nm:.7g}") for nm in sizes)
    offset = triple(np.rint(np.divide(attributes.get("offset", 0), (z, y, x))))
    return replace(source, resolution=(z, y, x), offset=offset)
