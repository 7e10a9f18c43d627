"""Zarr 2 and 3, OME-Zarr and N5, through tensorstore, or zarr for the codecs that it lacks."""

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import tensorstore

from wiremill.errors import WiremillError
from wiremill.volumes.importers import bigdataviewer, webknossos
from wiremill.volumes.importers.arrange import arranged, arranged_reads
from wiremill.volumes.importers.attributes import n5_axes, ome_axes, ome_images, plain_axes
from wiremill.volumes.importers.axes import Axes
from wiremill.volumes.importers.source import Request, Source

_ABOVE = 3  # how many folders above an array a group that describes it may be
_MARKS = {".zarray": "zarr", "zarr.json": "zarr3", "attributes.json": "n5"}
_VIEW = re.compile(r"(.*)/setup(\d+)/timepoint(\d+)/s(\d+)")  # BigDataViewer's


def open_chunked(path: Path, request: Request, xml: Path | None = None) -> Source:
    """Open an array, or a group's finest scale, in a folder, a zip file or OCDBT."""
    path, axes = path.absolute(), None
    if dataset := webknossos.dataset_of(path):
        path, axes, request = webknossos.find_array(dataset, path, request)
    elif views := sorted(path.glob("setup*/timepoint*/s0")) + sorted(path.glob("timepoint*/s0")):
        path = request.one_of(views, lambda view: str(view.parent.relative_to(path)))
        request = replace(request, series=None)
    root = _files(path)
    if not axes:
        inside, axes, request = _finest(root, path, request)
        root, path = root / inside if inside else root, path / inside
    driver = _driver(root, path)
    try:
        array = tensorstore.open({"driver": driver, "kvstore": root.spec()}, read=True).result()
    except ValueError:
        if driver == "n5" or not path.is_dir():
            raise
        other = _through_zarr(root, path)
        labels = getattr(other.metadata, "dimension_names", None) or [""] * other.ndim
        return arranged(other, axes or plain_axes(_attributes(root), labels), request)
    if not axes:
        attributes, labels = _attributes(root), array.domain.labels
        axes = _n5(path, attributes, xml) if driver == "n5" else plain_axes(attributes, labels)
    source = arranged_reads(
        array.shape, array.dtype.numpy_dtype, lambda at: array[at].read().result(), axes, request
    )
    if array.storage_statistics(query_not_stored=True).result().not_stored:
        raise WiremillError("it has metadata, but no stored voxels")
    return source


def _files(path: Path) -> Any:
    files: dict[str, Any] = {"driver": "file", "path": str(path) if path.is_file() else f"{path}/"}
    if path.is_file() or (path / "manifest.ocdbt").exists():
        files = {"driver": "zip" if path.is_file() else "ocdbt", "base": files}
    return tensorstore.KvStore.open(files).result()


def _json(store: Any, name: str) -> dict[str, Any]:
    return dict(json.loads(store.read(name).result().value or "{}"))


def _attributes(store: Any) -> dict[str, Any]:
    of_zarr_3 = _json(store, "zarr.json").get("attributes", {})
    return _json(store, ".zattrs") | _json(store, "attributes.json") | dict(of_zarr_3)


def _finest(root: Any, path: Path, request: Request) -> tuple[str, Axes | None, Request]:
    """The array's place in `root`, its axes if an OME group has them, and what is left to ask."""
    attributes = _attributes(root)
    images = [("", image) for image in ome_images(attributes)]
    if "bioformats2raw.layout" in attributes.get("ome", attributes):
        while found := ome_images(_attributes(root / f"{len(images)}/")):
            images.append((f"{len(images)}/", found[0]))
    if images[1:]:
        images = [request.one_of(images, lambda entry: entry[1].get("name", "unnamed"))]
        request = replace(request, series=None)
    for group, image in images:
        finest = image["datasets"][0]["path"]
        return f"{group}{finest}/", ome_axes(image, finest), request
    if any(_json(root, f"s0/{mark}").keys() & {"shape", "dimensions"} for mark in _MARKS):
        return "s0/", None, request
    for folder in path.parents[:_ABOVE] if path.is_dir() else ():
        name = path.relative_to(folder).as_posix()
        for image in ome_images(_attributes(_files(folder))):
            if name in (dataset["path"] for dataset in image["datasets"]):
                return "", ome_axes(image, name), request
    return "", None, request


def _driver(store: Any, path: Path) -> str:
    for mark, driver in _MARKS.items():
        if _json(store, mark).keys() & {"shape", "dimensions"}:
            return driver
    inside = sorted(child.name for child in path.glob("*") if child.is_dir())
    raise WiremillError(f"it is a group; name an array inside it: {', '.join(inside[:8])}")


def _through_zarr(store: Any, path: Path) -> Any:
    import imagecodecs.numcodecs
    import zarr

    described = json.dumps([_json(store, mark) for mark in _MARKS])
    if re.search(r'"(numcodecs\.)?pickle"', described):
        raise WiremillError("its codec is pickle, which could run any code")
    if "imagecodecs_" in described:
        imagecodecs.numcodecs.register_codecs(verbose=False)
    array = zarr.open_array(path, mode="r")
    if not any(not file.name.startswith((".", "zarr.json")) for file in path.iterdir()):
        raise WiremillError("it has metadata, but no stored voxels")
    return array


def _n5(path: Path, attributes: dict[str, Any], xml: Path | None) -> Axes:
    """The axes of an N5 array, which takes what its `attributes` lack from the groups above it."""
    if not path.is_dir():
        return n5_axes(attributes, len(attributes["dimensions"]))
    group = dict[str, Any]()
    for folder in reversed(path.parents[:2]):
        group |= _json(_files(folder), "attributes.json")
    scales = group.pop("scales", None) or group.pop("downsamplingFactors", None)
    if scales and isinstance(scales[0], list) and path.name[1:].isdecimal():
        attributes = {"downsamplingFactors": scales[int(path.name[1:])]} | attributes
    if view := _VIEW.fullmatch(path.as_posix()):
        xml, factors = (
            xml or Path(view[1]).with_suffix(".xml"),
            attributes.get("downsamplingFactors"),
        )
        if axes := bigdataviewer.view_axes(xml, int(view[2]), int(view[3]), factors or [1] * 3):
            return axes
    if "resolution" in attributes:  # an array's own size is that of its own voxels
        attributes.pop("downsamplingFactors", None)
    return n5_axes(group | attributes, len(attributes["dimensions"]))
