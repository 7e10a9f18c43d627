"""A webKnossos dataset, whose properties file says which part of each array is the volume."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from wiremill.errors import WiremillError
from wiremill.volumes.importers.axes import Axes
from wiremill.volumes.importers.source import Request

PROPERTIES = "datasource-properties.json"


def dataset_of(path: Path) -> Path | None:
    """The dataset's folder, if `path` is a dataset, one of its layers, or a scale of that."""
    folders = path.absolute(), *path.absolute().parents[:2]
    return next((folder for folder in folders if (folder / PROPERTIES).is_file()), None)


def find_array(dataset: Path, path: Path, request: Request) -> tuple[Path, Axes, Request]:
    """The array that `path` means, its axes, and `request` without a series that chose it."""
    properties = json.loads((dataset / PROPERTIES).read_bytes())
    name, scale = (*path.absolute().relative_to(dataset).parts, "", "")[:2]
    layers = [entry for entry in properties["dataLayers"] if name in ("", entry["name"])]
    if not layers:
        raise WiremillError(f"{dataset / PROPERTIES} has no layer {name}")
    layer = layers[0] if name else request.one_of(layers, lambda entry: entry["name"])
    if layer.get("dataFormat", "wkw") == "wkw":
        raise WiremillError("it is in webKnossos's WKW format; `webknossos convert` makes Zarr")
    mags = {_folder(entry["mag"]): entry for entry in layer["mags"]}
    scale = scale or min(mags, key=lambda key: np.prod(mags[key]["mag"]))
    request = request if name else replace(request, series=None)
    return dataset / layer["name"] / scale, _axes(properties["scale"], layer, mags[scale]), request


def _folder(mag: list[int]) -> str:
    return "-".join(map(str, mag if len(set(mag)) > 1 else mag[:1]))


def _axes(voxel: Any, layer: dict[str, Any], mag: dict[str, Any]) -> Axes:
    voxel = voxel if isinstance(voxel, dict) else {"factor": voxel}
    order = mag.get("axisOrder") or {"c": 0, "x": 1, "y": 2, "z": 3}
    order = order | {axis["name"]: axis["index"] for axis in layer.get("additionalAxes", ())}
    sized = Axes.of("xyz", np.multiply(voxel["factor"], mag["mag"]), [voxel.get("unit", "nm")] * 3)
    box = layer["boundingBox"]
    sides = box["width"], box["height"], box["depth"]
    spans = zip("xyz", box["topLeft"], sides, mag["mag"], strict=True)
    windows = {name: range(at // n, -(-(at + side) // n)) for name, at, side, n in spans}
    return replace(sized, names=tuple(sorted(order, key=order.__getitem__)), windows=windows)
