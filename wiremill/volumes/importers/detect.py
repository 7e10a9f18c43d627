"""Tell what format a source has, and open it."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from wiremill.errors import WiremillError
from wiremill.volumes.box import Box, triple
from wiremill.volumes.importers import section_files
from wiremill.volumes.importers.source import Index, Kind, Source, from_array, stamp_of
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store, to_url

_HDF5 = re.compile(r"^(.*\.(?:h5|hdf5|hdf|he5))(?::(.*))?$", re.IGNORECASE)
_CHUNKED = (".zarray", ".zgroup", "zarr.json", "attributes.json", "manifest.ocdbt")


def open_source(location: str, kind: Kind = "image", fill_missing: bool = False) -> Source:
    hdf5 = _HDF5.match(location)
    store = Store(to_url(hdf5[1] if hdf5 else location))
    if (path := store.path) is None or (path / "info").is_file():
        return _precomputed(Layer.open(store.url, fill_missing=fill_missing))
    if not path.exists():
        raise WiremillError(f"{path} does not exist")
    try:
        source = _open_path(path, hdf5[2] if hdf5 else None, kind, fill_missing)
    except (OSError, ValueError, EOFError, TypeError) as error:
        raise WiremillError(f"cannot read {path}: {error}") from None
    stamp = location + stamp_of(
        [path, *(path / name for name in _CHUNKED if (path / name).exists())]
    )
    return replace(source, stamp=source.stamp or (lambda index: stamp))


def _open_path(path: Path, dataset: str | None, kind: Kind, fill_missing: bool) -> Source:
    suffix, labels = path.suffix.lower(), kind == "labels"
    if suffix == ".zip" or any((path / name).exists() for name in _CHUNKED):
        from wiremill.volumes.importers.chunked_sources import open_chunked

        return open_chunked(path)
    if path.is_dir():
        return section_files.open_folder(path, labels, fill_missing)
    if _HDF5.match(path.name):
        from wiremill.volumes.importers.hdf5_sources import open_hdf5

        return open_hdf5(path, dataset, kind)
    if suffix == ".npy":
        return from_array(np.load(path, mmap_mode="r"))
    if suffix in (".tif", ".tiff", ".btf", ".tf8"):
        return section_files.open_tiff(path, labels)
    if suffix in section_files.IMAGES:
        return section_files.open_image(path, labels)
    raise WiremillError(
        f"{path} is not an image, a folder of them, HDF5, Zarr, N5, Precomputed or .npy"
    )


def _precomputed(layer: Layer) -> Source:
    def read(index: Index) -> np.ndarray:
        corners = (
            np.add(layer.bounds.start, [getattr(span, end) for span in index])
            for end in ("start", "stop")
        )
        return layer.read(Box(*map(triple, corners)))

    shape, identity = (layer.channels, *layer.bounds.shape), layer.identity()
    return Source(
        shape[layer.channels == 1 :],
        np.dtype(layer.dtype),
        read,
        stamp=lambda index: identity,
        resolution=layer.resolution,
        offset=layer.bounds.start,
    )
