"""Zarr 2 and 3, OME-Zarr and N5, through tensorstore."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import tensorstore

from wiremill.errors import WiremillError, summarise
from wiremill.volumes.box import triple
from wiremill.volumes.importers.axes import Axes, n5_axes, ome_axes, ome_scales, zarr_axes
from wiremill.volumes.importers.source import Index, Source

_ABOVE = 3  # how many folders above an array its OME group may be


def open_chunked(path: Path) -> Source:
    """`path` is an array, or a group whose finest scale is meant: a folder, zip file or OCDBT."""
    files: dict[str, Any] = {"driver": "file", "path": str(path.absolute())}
    if path.is_dir():
        files["path"] += "/"
    if path.is_file() or (path / "manifest.ocdbt").exists():
        files = {"driver": "zip" if path.is_file() else "ocdbt", "base": files}
    try:
        root = tensorstore.KvStore.open(files).result()
        inside, axes = _finest(root, path)
        array = _array(root / inside if inside else root, path)
        return _arranged(
            array, axes or _own_axes(root / inside if inside else root, path / inside, array)
        )
    except WiremillError as error:
        raise WiremillError(f"{path}: {error}") from None
    except (
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        ArithmeticError,
        RecursionError,
    ) as error:
        raise WiremillError(f"cannot read {path}: {summarise(error).split(' [')[0]}") from None


def _json(store: Any, name: str) -> dict[str, Any]:
    return dict(json.loads(store.read(name).result().value or "{}"))


def _attributes(store: Any) -> dict[str, Any]:
    own = _json(store, "zarr.json").get("attributes", {})
    return _json(store, ".zattrs") | _json(store, "attributes.json") | dict(own)


def _folder(path: Path) -> Any:
    return tensorstore.KvStore.open({"driver": "file", "path": f"{path}/"}).result()


def _finest(root: Any, path: Path) -> tuple[str, Axes | None]:
    """Where the array is within `root`, and its axes if an OME group gives them."""
    if scales := ome_scales(attributes := _attributes(root)):
        return f"{scales[0]}/", ome_axes(attributes, scales[0])
    if "dimensions" in _json(root, "s0/attributes.json"):
        return "s0/", None
    for group in path.absolute().parents[:_ABOVE] if path.is_dir() else ():
        attributes, name = (
            _attributes(_folder(group)),
            path.absolute().relative_to(group).as_posix(),
        )
        if name in ome_scales(attributes):
            return "", ome_axes(attributes, name)
    return "", None


def _array(store: Any, path: Path) -> Any:
    marks = {".zarray": "zarr", "zarr.json": "zarr3", "attributes.json": "n5"}
    described = {driver: _json(store, mark).keys() for mark, driver in marks.items()}
    driver = next((d for d, keys in described.items() if keys & {"shape", "dimensions"}), None)
    if driver is None:
        inside = sorted(child.name for child in path.glob("*") if child.is_dir())
        raise WiremillError(f"it is a group; name an array inside it: {', '.join(inside[:8])}")
    array = tensorstore.open({"driver": driver, "kvstore": store.spec()}, read=True).result()
    if array.dtype.numpy_dtype.kind not in "uifb":
        raise WiremillError(f"it holds {array.dtype.name}, and not numbers")
    return array


def _own_axes(store: Any, path: Path, array: Any) -> Axes:
    if "dimensions" not in (attributes := _attributes(store)):
        return zarr_axes(attributes, array.domain.labels)
    group = _json(_folder(path.absolute().parent), "attributes.json")
    if "scales" in group and path.name[1:].isdecimal():
        group["downsamplingFactors"] = group["scales"][int(path.name[1:])]
    if attributes.keys() & {"resolution"}:  # an array's own size is that of its own voxels
        attributes.pop("downsamplingFactors", None)
        group.pop("downsamplingFactors", None)
    return n5_axes(group | attributes, array.rank)


def _arranged(array: Any, axes: Axes) -> Source:
    """In the order channel, z, y, x."""
    names = list(axes.names)
    if len(names) != array.rank or not {"x", "y"} <= set(names) or len(set(names)) < len(names):
        raise WiremillError(
            f"its shape is {array.shape} and its axes are {names}, but an image has x and y"
        )
    if array.storage_statistics(query_not_stored=True).result().not_stored:
        raise WiremillError("it has metadata, but no stored voxels")
    for name, side in zip(axes.names, array.shape, strict=True):
        if name not in ("x", "y", "z") and side == 1:
            array = array[(*[slice(None)] * names.index(name), 0)]
            names.remove(name)
        elif name not in ("c", "z", "y", "x"):
            raise WiremillError(f"it has {side} steps along {name}, and a layer has no such axis")
    if "z" not in names:
        array, names = array[None], ["z", *names]
    array = array.transpose([names.index(name) for name in "czyx" if name in names])

    def read(index: Index) -> np.ndarray:
        return np.asarray(array[..., *index].read().result())

    z, y, x = (axes.sizes.get(name, 0) for name in "zyx")
    offset = triple(axes.offsets.get(name, 0) for name in "zyx")
    resolution = (z, y, x) if z and y and x else None
    return Source(
        tuple(array.shape), array.dtype.numpy_dtype, read, False, None, resolution, offset
    )
