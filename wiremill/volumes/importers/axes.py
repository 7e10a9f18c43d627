"""What the metadata of Zarr, OME-Zarr and N5 say about an array's axes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from wiremill.errors import WiremillError

_NANOMETRES = {
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1.0),
    **dict.fromkeys(
        ("um", "\N{MICRO SIGN}m", "\N{GREEK SMALL LETTER MU}m", "micron", "micrometer"), 1e3
    ),
    **dict.fromkeys(("mm", "millimeter"), 1e6),
    **dict.fromkeys(("m", "meter"), 1e9),
    "angstrom": 0.1,
}


@dataclass(frozen=True)
class Axes:
    """`names` are in the array's order. `sizes` are in nm, and `offsets` in voxels."""

    names: tuple[str, ...]
    sizes: dict[str, float] = field(default_factory=dict)
    offsets: dict[str, int] = field(default_factory=dict)

    @classmethod
    def of(cls, names: Sequence[str], scale: Any, units: Sequence[Any], shift: Any) -> "Axes":
        own = tuple(_named(name) for name in names)
        rows = list(zip(own, map(float, scale), units, map(float, shift), strict=True))
        sizes = {
            name: size * _NANOMETRES[unit]
            for name, size, unit, _ in rows
            if unit in _NANOMETRES and 0 < size < np.inf
        }
        # A coarse scale's first centre lies just short of half a voxel on.
        return cls(own, sizes, {name: round(place / size) for name, size, _, place in rows})


def ome_scales(attributes: dict[str, Any]) -> list[str]:
    """The paths of an OME-Zarr image's arrays, the finest first."""
    multiscales = attributes.get("ome", attributes).get("multiscales")
    return [dataset["path"] for dataset in multiscales[0]["datasets"]] if multiscales else []


def ome_axes(attributes: dict[str, Any], path: str) -> Axes | None:
    """None before version 0.3, which had no axes of its own."""
    image = attributes.get("ome", attributes)["multiscales"][0]
    axes = image.get("axes") or image.get("coordinateSystems", [{}])[0].get("axes")
    if not axes:
        return None
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in axes]
    (dataset,) = (dataset for dataset in image["datasets"] if dataset["path"] == path)
    steps = [step for own in (dataset, image) for step in own.get("coordinateTransformations", ())]
    scale, shift = _composed(steps, len(axes))
    names = ["c" if axis.get("type") == "channel" else axis["name"] for axis in axes]
    return Axes.of(names, scale, [axis.get("unit") for axis in axes], shift)


def n5_axes(attributes: dict[str, Any], rank: int) -> Axes:
    """N5 lists x first. `attributes` are the array's, over those of its group."""
    pixel = attributes.get("pixelResolution")
    pixel = pixel if isinstance(pixel, dict) else {"dimensions": pixel}
    scale = attributes.get("resolution") or pixel["dimensions"]
    units = attributes.get("units") or [scale and pixel.get("unit", "nm")] * rank
    factors = attributes.get("downsamplingFactors", [1] * rank)
    names = attributes.get("axes") or default_names(rank)[::-1]
    return _padded(
        names,
        np.multiply(scale or [1], factors[: len(scale or [1])]),
        units,
        attributes.get("offset"),
        False,
    )


def zarr_axes(attributes: dict[str, Any], labels: Sequence[str]) -> Axes:
    """Tools for connectomics give `resolution` or `voxel_size`, and `offset`, in nm."""
    listed = attributes.get("_ARRAY_DIMENSIONS") or attributes.get("axis_names") or labels
    known = {"x", "y"} <= set(map(_named, listed))
    scale = attributes.get("voxel_size") or attributes.get("resolution")
    units = attributes.get("units") or [scale and "nm"] * len(scale or [1])
    return _padded(
        listed if known else default_names(len(labels)),
        scale or [1],
        units,
        attributes.get("offset"),
        True,
    )


def default_names(rank: int) -> tuple[str, ...]:
    return (*(f"axis {n}" for n in range(rank - 5)), *"tczyx"[max(5 - rank, 0) :])


def _padded(names: Sequence[str], scale: Any, units: Sequence[Any], shift: Any, last: bool) -> Axes:
    """Sizes may be given for the axes of space alone, which come `last` or first."""

    def filled(values: Any, other: Any) -> list[Any]:
        rest = [other] * (len(names) - len(values))
        return [*rest, *values] if last else [*values, *rest]

    return Axes.of(names, filled(scale, 1), filled(units, None), filled(shift or [], 0))


def _named(name: str) -> str:
    return "c" if name.lower() in ("c^", "c'", "channel", "channels") else name.lower()


def _composed(steps: list[dict[str, Any]], rank: int) -> tuple[np.ndarray, np.ndarray]:
    """The scale and the shift of OME's transformations, one after another."""
    scale, shift = np.ones(rank), np.zeros(rank)
    for step in steps:
        kind, matrix = step["type"], np.array(step.get("affine", np.ones((rank, rank + 1))), float)
        if kind == "sequence":
            factor, move = _composed(step["transformations"], rank)
        elif kind in ("identity", "scale", "translation"):
            factor, move = step.get("scale", 1), step.get("translation", 0)
        elif kind == "affine" and np.count_nonzero(matrix[:, :-1]) == np.count_nonzero(
            matrix.diagonal()
        ):
            factor, move = matrix.diagonal(), matrix[:, -1]
        else:
            raise WiremillError(
                f"its {kind} transformation turns the axes, which import does not do"
            )
        scale, shift = scale * factor, shift * factor + move
    return scale, shift
