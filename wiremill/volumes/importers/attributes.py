"""The attributes by which tools describe an array in Zarr, N5 or HDF5."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from wiremill.errors import WiremillError
from wiremill.volumes.importers.axes import TURNED, UNSTATED, Axes, default_names, named

Attributes = Mapping[str, Any]


def ome_images(attributes: Attributes) -> list[Attributes]:
    """The images of an OME-Zarr group. Each lists its arrays under `datasets`, finest first."""
    return list(attributes.get("ome", attributes).get("multiscales", ()))


def ome_axes(image: Attributes, path: str) -> Axes | None:
    """The axes of the array `path` of an OME image; None before version 0.3, which names none."""
    (dataset,) = (dataset for dataset in image["datasets"] if dataset["path"] == path)
    axes = image.get("axes") or image.get("coordinateSystems", [{}])[0].get("axes")
    if not axes:
        return None
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in axes]
    steps = [
        step for level in (dataset, image) for step in level.get("coordinateTransformations", ())
    ]
    scale, shift = _composed(steps, len(axes))
    names = ["c" if axis.get("type") == "channel" else axis["name"] for axis in axes]
    return Axes.of(names, scale, [axis.get("unit") for axis in axes], shift)


def n5_axes(attributes: Attributes, rank: int) -> Axes:
    """The axes of an N5 array, x first. `attributes` are the array's, over its groups'."""
    if attributes.get("isLabelMultiset"):
        raise WiremillError("it holds Paintera's label multisets; export plain labels from there")
    if cosem := _cosem(attributes):
        in_order = attributes["transform"].get("ordering", attributes["transform"].get("order"))
        return cosem if in_order == "F" else replace(cosem, names=cosem.names[::-1])
    if "affineTransform" in attributes and not np.allclose(
        attributes["affineTransform"], np.eye(3, 4)
    ):
        raise WiremillError("it has an affineTransform, which import does not apply")
    pixel = attributes.get("pixelResolution")
    pixel = pixel if isinstance(pixel, dict) else {"dimensions": pixel}
    scale = attributes.get("resolution") or attributes.get("voxel_size") or pixel["dimensions"]
    if scale:
        scale = np.multiply(scale, attributes.get("downsamplingFactors", [1] * rank)[: len(scale)])
    names = attributes.get("axes") or default_names(rank)[::-1]
    units = attributes.get("units") or pixel.get("unit")
    return _placed(names, scale, units, attributes.get("offset"))


def plain_axes(attributes: Attributes, labels: Sequence[str]) -> Axes:
    """The axes of a Zarr or HDF5 array. `labels` are the format's names for them, or empty."""
    if cosem := _cosem(attributes):
        return cosem
    if "axistags" in attributes:  # ilastik's, in which a resolution of 0 means none
        tags = json.loads(attributes["axistags"])["axes"]
        labels = [tag["key"] for tag in tags]
        if any(steps := [tag.get("resolution", 0) for tag in tags]):
            units = json.loads(attributes.get("axis_units", "{}"))
            return Axes.of(labels, steps, [units.get(name) or UNSTATED for name in labels])
    stated = (attributes.get(key) for key in ("_ARRAY_DIMENSIONS", "axis_names", "axes"))
    listed = [
        names for names in (*stated, labels) if names and all(isinstance(n, str) for n in names)
    ]
    known = (names for names in listed if {"x", "y"} <= set(map(named, names)))
    names = next(known, default_names(len(labels)))
    scale = attributes.get("voxel_size") or attributes.get("resolution")
    units = attributes.get("units")
    if not scale and (microns := attributes.get("element_size_um")):  # always z, y, x
        sizes = dict(zip("xyz", np.ravel(microns)[::-1] * 1e3, strict=False))
        scale, units = [sizes.get(named(name), 0) for name in names], "nm"
    return _placed(names, scale, units, attributes.get("offset"))


def _cosem(attributes: Attributes) -> Axes | None:
    """COSEM's `transform`, which has its own names of the axes, slowest first."""
    transform = attributes.get("transform")
    if not isinstance(transform, dict) or "axes" not in transform:
        return None
    return Axes.of(
        transform["axes"], transform["scale"], transform["units"], transform.get("translate")
    )


def _placed(names: Sequence[str], scale: Any, units: Any, offset: Any) -> Axes:
    """Axes from a voxel size and an offset, which has its unit, or is in nm if there is none."""
    names = list(map(named, names))
    space = [name for name in names if name in ("x", "y", "z")]

    def spread(values: Any, key: str, other: Any) -> list[Any]:
        """Values may be given for the axes of space alone, or as one for all."""
        values = [values] * len(names) if np.ndim(values) == 0 else list(values)
        if len(values) == len(names):
            return [other if value is None else value for value in values]
        if len(values) == 3 and len(space) == 2:  # a section of a volume
            values = values[1:] if space[0] == "y" else values[:2]
        if len(values) != len(space):
            raise WiremillError(f"its {key} {values} does not fit its axes {names}")
        return [dict(zip(space, values, strict=True)).get(name, other) for name in names]

    origin = spread(offset, "offset", 0)
    if scale is None:
        return Axes(tuple(names), shifts=dict(zip(names, map(float, origin), strict=True)))
    return Axes.of(names, spread(scale, "voxel size", 0), spread(units, "units", UNSTATED), origin)


def _composed(steps: list[dict[str, Any]], rank: int) -> tuple[np.ndarray, np.ndarray]:
    """The scale and the shift of OME's transformations, one after another."""
    scale, shift = np.ones(rank), np.zeros(rank)
    for step in steps:
        kind, matrix = step["type"], np.array(step.get("affine", np.ones((rank, rank + 1))), float)
        diagonal = np.count_nonzero(matrix[:, :-1]) == np.count_nonzero(matrix.diagonal())
        if kind == "sequence":
            factor, move = _composed(step["transformations"], rank)
        elif kind in ("scale", "translation") and kind not in step:
            raise WiremillError(f"its {kind} is stored in another file, which import does not read")
        elif kind in ("identity", "scale", "translation"):
            factor, move = step.get("scale", 1), step.get("translation", 0)
        elif kind == "affine" and diagonal:
            factor, move = matrix.diagonal(), matrix[:, -1]
        else:
            raise WiremillError(TURNED)
        scale, shift = scale * factor, shift * factor + move
    return scale, shift
