"""Large crack correction, by pairs of points that a user gives."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from wiremill.alignment.transforms import Chain
from wiremill.alignment.window import Map
from wiremill.engine.fingerprints import digest_of
from wiremill.errors import WiremillError, summarise
from wiremill.volumes.box import Resolution
from wiremill.volumes.csv_files import decode, read_sheet
from wiremill.volumes.store import Store

_COLUMNS = ("x1", "y1", "z1", "x2", "y2", "z2")
_METRES = {"m": 1, "mm": 1e-3, "um": 1e-6, "µm": 1e-6, "nm": 1e-9}
_MALFORMED = (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError)


@dataclass(frozen=True)
class CrackPoints:
    """Rows of x, y, z in a cracked section and the same place in a sound one, before alignment."""

    rows: tuple[tuple[float, ...], ...]

    @classmethod
    def open(cls, url: str, resolution: Resolution, numbers: list[int]) -> Self:
        text = decode(Store.require(*Store.holding(url)), Store(url))
        if re.match(r"\s*\{", text):
            rows = _annotations(url, text, resolution)
        else:
            rows = [tuple(map(row.number, _COLUMNS)) for row in read_sheet(url, _COLUMNS)]
        if not rows:
            raise WiremillError(f"{Store(url)} has no pair of points")
        known, cracked = set(numbers), {row[2] for row in rows}
        for row in rows:
            if not {row[2], row[5]} <= known or row[5] in cracked:
                raise WiremillError(
                    f"{Store(url)} pairs section {row[2]:g} with {row[5]:g}; both must be "
                    "sections of the run, and the second must have no pairs of its own"
                )
        return cls(tuple(rows))

    @property
    def digest(self) -> str:
        return digest_of(self.rows)

    def placed(self, z: int, places: dict[int, Chain]) -> list[list[float]]:
        """Section `z`'s pairs as x, y, x, y in the rough frame. `places` lead there, by z."""
        return [
            [*places[z](np.array([row[:2]]))[0], *places[int(row[5])](np.array([row[3:5]]))[0]]
            for row in self.rows
            if row[2] == z
        ]


def piecewise_affine(pairs: np.ndarray, frame: Chain) -> Map:
    """An affine map on each Delaunay triangle, as in "Large crack correction" of Macrina et al.

    `pairs` are (pair, 4): x, y and where that belongs, in pixels. The frame's edge moves as its
    nearest point does.
    """
    from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator

    points, shifts = pairs[:, :2], pairs[:, 2:] - pairs[:, :2]
    nearest = NearestNDInterpolator(points, shifts)
    edge = frame.grid(9).reshape(9, 9, 2)
    edge = np.vstack([edge[0], edge[-1], edge[1:-1, 0], edge[1:-1, -1]])
    within = LinearNDInterpolator(np.vstack([points, edge]), np.vstack([shifts, nearest(edge)]), 0)
    return lambda places: places + within(places.clip(*frame.domain))


def _annotations(url: str, text: str, resolution: Resolution) -> list[tuple[float, ...]]:
    """The lines in a Neuroglancer state, where a voxel's centre is at a half."""
    try:
        state, rows = json.loads(text), []
        for layer in state["layers"]:
            source = layer.get("source")
            transform = source.get("transform", {}) if isinstance(source, dict) else {}
            units = transform.get("outputDimensions") or state.get("dimensions")
            for ends in _lines(layer):
                voxels = np.array(ends, float).reshape(2, 3) * _scale(units, resolution)
                voxels = np.column_stack([voxels[:, :2] - 0.5, np.floor(voxels[:, 2])])
                rows.append(tuple(np.asarray_chkfinite(voxels).ravel().tolist()))
    except _MALFORMED as error:
        raise WiremillError(
            f"{Store(url)} is not a Neuroglancer state: {summarise(error)}"
        ) from None
    return rows


def _lines(layer: dict[str, Any]) -> Iterator[list[Any]]:
    for annotation in layer.get("annotations", ()):
        if annotation["type"] == "line":
            yield [annotation["pointA"], annotation["pointB"]]


def _scale(units: dict[str, Any] | None, resolution: Resolution) -> np.ndarray:
    if not units:
        return np.ones(3)
    sizes = [units[axis][0] * _METRES[units[axis][1]] * 1e9 for axis in "xyz"]
    return np.asarray(np.divide(sizes, resolution[::-1]).round(9))
