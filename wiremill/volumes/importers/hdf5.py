"""HDF5 datasets, as CREMI, ilastik, Fiji, BigDataViewer and the Funke lab's tools describe them."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # noqa: F401  (it registers Blosc, LZ4, Zstandard and other filters)
import numpy as np

from wiremill.errors import WiremillError
from wiremill.volumes.importers import bigdataviewer
from wiremill.volumes.importers.arrange import arranged, mapped
from wiremill.volumes.importers.attributes import plain_axes
from wiremill.volumes.importers.axes import Axes
from wiremill.volumes.importers.source import Request, Source

_CREMI = {"image": "/volumes/raw", "labels": "/volumes/labels/neuron_ids"}
_VIEW = re.compile(r"/t(\d+)/s(\d+)/(\d+)/cells")  # BigDataViewer's time, setup and scale


def open_hdf5(path: Path, name: str | None, request: Request, xml: Path | None = None) -> Source:
    """Open the dataset `name`; by default the only one, CREMI's, or BigDataViewer's finest."""
    file, names = h5py.File(path, "r"), list[str]()
    file.visititems(
        lambda key, item: names.append(f"/{key}") if isinstance(item, h5py.Dataset) else None
    )
    if not name and (views := [n for n in names if _VIEW.fullmatch(n) and n.endswith("/0/cells")]):
        name, request = request.one_of(views), replace(request, series=None)
    wanted = name or (names[0] if len(names) == 1 else _CREMI.get(request.kind, "/"))
    if not isinstance(dataset := file.get(wanted), h5py.Dataset):
        problem = f"has no dataset {name}" if name else "needs a dataset, as in FILE.h5:/raw"
        raise WiremillError(f"it {problem}; it holds {', '.join(names[:20]) or 'none'}")
    _check_whole(dataset, request.fill_missing)
    if (view := _VIEW.fullmatch(wanted if wanted[0] == "/" else f"/{wanted}")) and (
        f"s{view[2]}/resolutions" in file
    ):
        return _view(dataset, file[f"s{view[2]}"], view, xml or path.with_suffix(".xml"), request)
    attributes = {key: _plain(value) for key, value in dataset.attrs.items()}
    return arranged(dataset, plain_axes(attributes, [axis.label for axis in dataset.dims]), request)


def _plain(value: Any) -> Any:
    """An attribute as JSON would have it."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, list):
        return list(map(_plain, value))
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _check_whole(dataset: h5py.Dataset, fill_missing: bool) -> None:
    """Refuse a dataset that was never written or lacks files, for which HDF5 would give zeros."""
    if not dataset.is_virtual:
        if dataset.size and not dataset.external and not dataset.id.get_storage_size():
            raise WiremillError("it has metadata, but no stored voxels")
        return
    folder = Path(dataset.file.filename).parent
    for part in () if fill_missing else dataset.virtual_sources():
        path = Path(dataset.file.filename) if part.file_name == "." else folder / part.file_name
        if not path.is_file():
            raise WiremillError(f"its part {path} is missing; --fill-missing leaves that blank")
        with h5py.File(path, "r") as file:
            if part.dset_name not in file:
                raise WiremillError(f"its part {path} has no dataset {part.dset_name}")


def _view(
    dataset: h5py.Dataset, setup: h5py.Group, view: re.Match[str], xml: Path, request: Request
) -> Source:
    """Open a view of BigDataViewer's, which stores unsigned integers as Java's signed ones."""
    factors = setup["resolutions"][int(view[3])]
    axes = bigdataviewer.view_axes(xml, int(view[2]), int(view[1]), factors) or Axes(tuple("xyz"))
    source = arranged(dataset, replace(axes, names=axes.names[::-1]), request)
    meant = np.dtype(_plain(setup.attrs.get("dataType", "uint16")))
    if (dataset.dtype.kind, meant.kind, dataset.dtype.itemsize) == ("i", "u", meant.itemsize):
        return mapped(source, lambda data: data.astype(meant))
    return source
