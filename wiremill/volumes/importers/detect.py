"""Tell what format a source has, and open it. A format's library is loaded only if it is needed."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from wiremill.errors import WiremillError, summarise
from wiremill.volumes.box import Box
from wiremill.volumes.contents import Contents
from wiremill.volumes.images import is_tiff
from wiremill.volumes.importers import bigdataviewer, folders, medical, microscopes, webknossos
from wiremill.volumes.importers.arrange import arranged, arranged_reads, mapped
from wiremill.volumes.importers.axes import Axes, default_names
from wiremill.volumes.importers.importer import CREMI_IGNORED
from wiremill.volumes.importers.pictures import open_picture
from wiremill.volumes.importers.source import Index, Kind, Request, Source, stamp_of
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store, to_url

_HDF5 = re.compile(r"^(.*\.(?:h5|hdf5|hdf|he5))(?::(.*))?$", re.IGNORECASE)
_CHUNKED = (".zarray", ".zgroup", "zarr.json", "attributes.json", "manifest.ocdbt")
_CREMI_IDS = re.compile(r"volumes/labels/|(neuron_ids|clefts)(/s\d+)?/?$")
_PICTURES = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".btf", ".tf8", ".tf2")
_SECTIONS = {
    **dict.fromkeys(_PICTURES, open_picture),
    **dict.fromkeys((".mrc", ".mrcs", ".st", ".ali", ".rec", ".map"), microscopes.open_mrc),
    **dict.fromkeys((".dm3", ".dm4"), microscopes.open_digital_micrograph),
}
_VOLUMES = {
    **dict.fromkeys((".nii", ".nii.gz"), medical.open_nifti),
    **dict.fromkeys((".nrrd", ".nhdr"), medical.open_nrrd),
}


def open_source(
    location: str,
    kind: Kind = "image",
    fill_missing: bool = False,
    channel: int | None = None,
    series: int | None = None,
) -> Source:
    """Open whatever is at `location`. The other arguments are those of `Request`."""
    request, hdf5 = Request(kind, fill_missing, channel, series), _HDF5.match(location)
    store = Store(to_url(hdf5[1] if hdf5 else location))
    if (path := store.path) is None or (path / "info").is_file():
        layer = Layer.open(store.url, fill_missing=fill_missing)
        with _reading(store):
            source = _precomputed(layer, request)
    elif not path.exists():
        raise WiremillError(f"{path} does not exist")
    else:
        with _reading(path):
            source = _open_path(path, hdf5[2] if hdf5 else None, request)
        if source.dtype == np.uint64 and (
            _CREMI_IDS.search(location) or (hdf5 and not hdf5[2] and _is_cremi(path))
        ):
            source = mapped(source, lambda ids: ids * (ids < CREMI_IGNORED))
    files = [path, *(path / name for name in _CHUNKED)] if path else []
    whole, stamp = location + stamp_of(filter(Path.exists, files)), source.stamp
    chosen = "" if channel is series is None else f"{channel} {series}"
    return replace(source, stamp=lambda index: (stamp(index) if stamp else whole) + chosen)


@contextmanager
def _reading(place: object) -> Iterator[None]:
    """Names the file in each error. Metadata can hold anything, and each library has its errors."""
    try:
        yield
    except WiremillError as error:
        said = str(error)
        if str(place) in said:
            raise
        raise WiremillError(
            f"{place}{said[2:]}" if said.startswith("it ") else f"{place}: {said}"
        ) from None
    except MemoryError:
        raise WiremillError(f"{place} does not fit in memory; save it as Zarr or TIFF") from None
    except Exception as error:
        raise WiremillError(f"cannot read {place}: {summarise(error).split(' [')[0]}") from None


def _open_path(
    path: Path, dataset: str | None, request: Request, xml: Path | None = None
) -> Source:
    name, marks = path.name.lower(), (*_CHUNKED, webknossos.PROPERTIES, "header.wkw")
    in_dataset = path.is_dir() and webknossos.dataset_of(path) and any(path.glob("*/[.zh]*"))
    if name.endswith(".zip") or in_dataset or any((path / mark).exists() for mark in marks):
        from wiremill.volumes.importers.chunked import open_chunked

        return open_chunked(path, request, xml)
    if path.is_dir():
        return _open_folder(path, request)
    if _HDF5.match(name):
        from wiremill.volumes.importers.hdf5 import open_hdf5

        return open_hdf5(path, dataset, request, xml)
    if name.endswith(".xml"):
        return _open_path(bigdataviewer.container_of(path), None, request, path)
    if name.endswith(".npy"):
        array = np.load(path, mmap_mode="r")
        return arranged(array, Axes(default_names(array.ndim)), request)
    return _open_file(path, request, False)


def _open_file(path: Path, request: Request, in_folder: bool) -> Source:
    name = path.name.lower()
    with _reading(path):
        if is_tiff(path):  # whatever its name
            from wiremill.volumes.importers.tiff import open_tiff

            return open_tiff(path, request, in_folder)
        for suffix, opener in (_SECTIONS | _VOLUMES).items():
            if name.endswith(suffix):
                return opener(path, request)
        raise WiremillError(
            "it is in no format that import reads; docs/guides/importing.md lists them"
        )


def _open_folder(folder: Path, request: Request) -> Source:
    from wiremill.volumes.importers.tiff import spans_files

    files, notes = folders.list_files(folder, _SECTIONS)
    if is_tiff(files[0]) and (parts := spans_files(files[0])):
        source = _open_file(files[0], request, False)
        notes += [f"{file.name} is no part of the OME-TIFF" for file in files if file not in parts]
    else:
        source = folders.join_files(files, request, partial(_open_file, in_folder=True))
    return replace(source, notes=(*notes, *source.notes))


def _is_cremi(path: Path) -> bool:
    import h5py

    with h5py.File(path, "r") as file:
        return "volumes/labels" in file


def _precomputed(layer: Layer, request: Request) -> Source:
    corner = layer.bounds.start

    def read(index: Index) -> np.ndarray:
        box = Box.at(
            np.add(corner, [n.start for n in index[1:]]), [n.stop - n.start for n in index[1:]]
        )
        return layer.read(box).reshape(-1, *box.shape)[index[0]]

    sizes, offsets = (dict(zip("zyx", zyx, strict=True)) for zyx in (layer.resolution, corner))
    shape, identity = (layer.channels, *layer.bounds.shape), Contents.of(layer).name
    source = arranged_reads(
        shape, np.dtype(layer.dtype), read, Axes(tuple("czyx"), sizes, offsets), request
    )
    return replace(source, stamp=lambda index: identity)
