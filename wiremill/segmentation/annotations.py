"""What the constraints know about a chunk: semantic classes and cell-body points."""

import hashlib
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from wiremill.engine.stage import Table
from wiremill.errors import WiremillError
from wiremill.volumes.box import Box, Resolution
from wiremill.volumes.csv_files import read_sheet
from wiremill.volumes.layer import Layer
from wiremill.volumes.resample import read_nearest
from wiremill.volumes.store import Store

CLASSES = ("", "soma", "axon", "dendrite", "glia", "blood_vessel")


def read_classes(layer: Layer, box: Box, resolution: Resolution) -> np.ndarray:
    """The (z, y, x) indices in `CLASSES`, from a layer of those or of their five probabilities."""
    data = read_nearest(layer, box, resolution)
    if layer.channels > 1:
        sure = data.max(0) >= (128 if data.dtype == np.uint8 else 0.5)
        return (data.argmax(0).astype(np.uint8) + 1) * sure
    if data.max() >= len(CLASSES) or data.min() < 0:
        known = ", ".join(f"{number} {name or 'unknown'}" for number, name in enumerate(CLASSES))
        wrong = data.min() if data.min() < 0 else data.max()
        raise WiremillError(f"{layer.store} holds the class {wrong}, but the classes are {known}")
    return data.astype(np.uint8)


@dataclass(frozen=True)
class Somata:
    """A CSV file of points, one for each cell body. Those outside the run's box play no part."""

    url: str
    digest: str

    @classmethod
    def open(cls, url: str, volume: Box) -> "Somata":
        points = _read_points(url)
        if not volume.holds(points).any():
            raise WiremillError(
                f"none of the {len(points)} points of {Store(url)} is inside {volume}; "
                "they must be x, y, z in voxels"
            )
        return cls(url, _digest(points))

    def within(self, box: Box) -> np.ndarray:
        """The points in `box`, as rows of z, y, x."""
        points = _points(self)
        return points[box.holds(points)]


@dataclass(frozen=True)
class FoundSomata:
    """Cell-body points that a stage lists, so that they are not known when a plan is made."""

    table: Table

    @property
    def digest(self) -> str:
        return self.table.fingerprint

    def within(self, box: Box) -> np.ndarray:
        points = _found_points(self.table)
        return points[box.holds(points)]


@lru_cache(maxsize=1)
def _found_points(table: Table) -> np.ndarray:
    return _read_points(table.store.url)


@lru_cache(maxsize=1)
def _points(somata: Somata) -> np.ndarray:
    points = _read_points(somata.url)
    if _digest(points) != somata.digest:
        raise WiremillError(f"{Store(somata.url)} changed during the run; run the spec again")
    return points


def _read_points(url: str) -> np.ndarray:
    rows = [row.voxel() for row in read_sheet(url, ("x", "y", "z"))]
    return np.unique(np.array(rows, np.int64).reshape(-1, 3), axis=0)


def _digest(points: np.ndarray) -> str:
    return hashlib.sha256(points.tobytes()).hexdigest()[:16]
