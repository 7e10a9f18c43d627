"""What a TIFF file's tags and description say about its axes and its values."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np
from tifffile import PHOTOMETRIC

from wiremill.volumes.importers.axes import Axes
from wiremill.volumes.importers.pictures import oriented
from wiremill.volumes.importers.source import Kind, Request

_MOST_CHANNELS = 4  # more are sections that a writer called channels for want of a better name
_PRINT_UNITS = {2: 2.54e7, 3: 1e7}  # nm in an inch and a centimetre
_COARSEST = 1000  # nm; a larger pixel is one of a printed page
_SIGNED_16 = {"cf": 0, "c0": -32768, "c1": 1}  # how ImageJ stores 16 bits with a sign


def axes_of(file: Any, series: Any, request: Request) -> Axes:
    """The axes of a TIFF series. The samples of a colour are the axis `s`."""
    names, notes = _names(series, request)
    if series.kind == "ome":
        sized = _ome(file, series)
    elif file.is_imagej and "unit" in (file.imagej_metadata or {}):
        sized = _imagej(file.imagej_metadata, series.keyframe)
    else:
        sized = _plain(series.keyframe)
    axes = replace(sized, names=names, notes=notes)
    return oriented(axes, int(series.keyframe.tags.valueof("Orientation", 1)))


def values_of(
    file: Any, page: Any, kind: Kind
) -> tuple[Callable[[np.ndarray], np.ndarray], tuple[str, ...]]:
    """What turns stored values into those that are meant, and notes.

    An image is taken as a viewer shows it. Labels and probabilities are numbers, however shown.
    """
    imagej = (file.imagej_metadata or {}) if file.is_imagej else {}
    if kind == "labels" and _SIGNED_16.items() <= imagej.items():
        return lambda data: data.astype(np.int32) + _SIGNED_16["c0"], ()
    if kind == "image" and page.photometric == PHOTOMETRIC.MINISWHITE:
        if page.dtype.kind == "u":
            return lambda data: page.dtype.type((1 << page.bitspersample) - 1) - data, ()
        if page.dtype.kind == "i":
            return np.invert, ()
        return np.asarray, ("its lookup table inverts its floats, which are kept as stored",)
    if kind == "image" and page.photometric == PHOTOMETRIC.PALETTE:
        red, green, blue = page.colormap >> (8 if page.colormap.max() > 255 else 0)
        if page.dtype == np.uint8 and (red == green).all() and (green == blue).all():
            return green.astype(np.uint8).take, ()
        return np.asarray, ("its lookup table is left out, and its values are kept as stored",)
    if kind == "affinities" and page.photometric == PHOTOMETRIC.MINISWHITE:
        return np.asarray, ("it is shown inverted, but its values are kept as stored",)
    return np.asarray, ("ImageJ's calibration of its values is left out",) * ("cf" in imagej)


def _names(series: Any, request: Request) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names of the axes, and notes. Writers call the pages of a plain stack many things."""
    names = list(series.axes.lower())
    sides = dict(zip(names, series.shape, strict=True))
    as_array = series.kind == "shaped" and (series.axes == "SYX" or request.kind == "affinities")
    if as_array and "s" in names[:-2] and not _is_grey_in_planes(series):
        names[names.index("s")] = "q"  # tifffile stores three or four sections as colours
    if "z" not in names and "t" in names and request.series is None:
        names[names.index("t")] = "z"
        return tuple(names), (f"its {sides['t']} steps in time are taken as sections",)
    unnamed = [n for n, name in enumerate(names) if name in "qi"]
    for at, name in zip(unnamed[::-1], (axis for axis in "zct" if axis not in names), strict=False):
        names[at] = name
    if "z" not in names and sides.get("c", 0) > _MOST_CHANNELS and request.channel is None:
        names[names.index("c")] = "z"
        return tuple(names), (f"its {sides['c']} channels are taken as sections",)
    return tuple(names), ()


def _is_grey_in_planes(series: Any) -> bool:
    planes = series.keyframe.asarray()
    return bool(series.axes == "SYX" and (planes[:3] == planes[0]).all())


def _ome(file: Any, series: Any) -> Axes:
    """The voxel size in OME's metadata. A plane's position is the stage's, and no offset."""
    images = ElementTree.fromstring(file.ome_metadata).findall("{*}Image/{*}Pixels")
    if len(images) != len(file.series):
        return Axes(())
    pixels = images[file.series.index(series)]
    steps = [pixels.get(f"PhysicalSize{axis}", 0) for axis in "XYZ"]
    return Axes.of("xyz", steps, [pixels.get(f"PhysicalSize{n}Unit", "um") for n in "XYZ"])


def _imagej(description: dict[str, Any], page: Any) -> Axes:
    """The voxel size and offset in ImageJ's description. Without a spacing, z has no size."""
    steps = [
        *(1 / density if density else 0 for density in page.resolution),
        description.get("spacing", 0),
    ]
    units = [description.get(f"{axis}unit", description["unit"]) for axis in "xyz"]
    offsets = {axis: -float(description.get(f"{axis}origin", 0)) for axis in "xyz"}
    return replace(Axes.of("xyz", np.abs(steps), units), offsets=offsets)


def _plain(page: Any) -> Axes:
    unit = _PRINT_UNITS.get(int(page.resolutionunit), 0)
    steps = [unit / density if density * _COARSEST > unit else 0 for density in page.resolution]
    return Axes.of("xy", steps, ["nm"] * 2)
