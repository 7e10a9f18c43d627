"""The XML file beside BigDataViewer's HDF5 or N5, which has the voxel size and the place."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from wiremill.errors import WiremillError
from wiremill.volumes.importers.axes import Axes


def container_of(xml: Path) -> Path:
    """The HDF5 file or the N5 folder that `xml` describes."""
    root = ElementTree.parse(xml).getroot()
    name = root.findtext(".//ImageLoader/hdf5") or root.findtext(".//ImageLoader/n5")
    if not name:
        raise WiremillError("it is not BigDataViewer's description of HDF5 or N5")
    return xml.parent / root.findtext("BasePath", ".") / name


def view_axes(xml: Path, setup: int, timepoint: int, factors: Sequence[float]) -> Axes | None:
    """A view's axes, as x, y, z, for a scale that is `factors` coarser than the finest."""
    root = ElementTree.parse(xml).getroot() if xml.is_file() else None
    if root is None or (view_setup := root.find(f".//ViewSetup[id='{setup}']")) is None:
        return None
    matrix = np.eye(4)
    view = f".//ViewRegistration[@timepoint='{timepoint}'][@setup='{setup}']"
    for affine in root.iterfind(f"{view}//affine"):  # the last one is applied first
        matrix = matrix @ np.vstack([_numbers(affine.text).reshape(3, 4), [0, 0, 0, 1]])
    placed = Axes.of_matrix(matrix[:3, :3] * factors, matrix[:3, 3], None)
    sizes = _numbers(view_setup.findtext("voxelSize/size", "0 0 0")) * factors
    sized = Axes.of(placed.names, sizes, [view_setup.findtext("voxelSize/unit")] * 3)
    return replace(placed, sizes=sized.sizes)


def _numbers(text: str | None) -> np.ndarray:
    return np.array((text or "").split(), float)
