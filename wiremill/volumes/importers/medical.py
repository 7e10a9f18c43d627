"""NIfTI and NRRD, as ITK-SNAP, 3D Slicer and Fiji write them."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from wiremill.errors import WiremillError
from wiremill.volumes.images import decoding
from wiremill.volumes.importers.arrange import arranged, arranged_reads
from wiremill.volumes.importers.axes import UNSTATED, Axes
from wiremill.volumes.importers.source import Request, Source, whole_sections

_IN_SPACE = ("domain", "space", "???", "none")  # NRRD's kinds of axis


def open_nifti(path: Path, request: Request) -> Source:
    import nibabel

    with decoding("it"):
        image: Any = nibabel.load(path, keep_file_open=True)  # gzip then need not start again
        header, shape = image.header, image.shape
        dtype = np.asarray(image.dataobj[(slice(0, 1),) * len(shape)]).dtype  # after its scaling
    placed = header["sform_code"] or header["qform_code"]
    matrix = image.affine if placed else np.diag([*header["pixdim"][1:4], 1])
    axes = _in_space(
        matrix[:3, :3], matrix[:3, 3], header.get_xyzt_units()[0].replace("unknown", "")
    )
    names = (*axes.names, *(("c",) if len(shape) == 4 else ("t", "c", "u", "v")))
    source = arranged_reads(
        shape, dtype, image.dataobj.__getitem__, replace(axes, names=names[: len(shape)]), request
    )
    return replace(source, slab=whole_sections(source.shape, dtype))


def open_nrrd(path: Path, request: Request) -> Source:
    """Open an NRRD file. pynrrd reads the whole array into memory."""
    import nrrd

    with decoding("it"):
        data, header = nrrd.read(str(path))
    steps = np.array(header.get("space directions", np.zeros((data.ndim, 0))), float)
    kinds = header.get("kinds") or ["list"] * (data.ndim - 3) + ["space"] * min(data.ndim, 3)
    in_space = ~np.isnan(steps[:, 0]) if steps.size else np.isin(kinds, _IN_SPACE)
    if in_space.sum() > 3:
        raise WiremillError(f"it has {in_space.sum()} axes of space")
    units = header.get("space units") or np.compress(
        in_space, header.get("units", [""] * data.ndim)
    )
    if len(set(units)) > 1:
        raise WiremillError(f"its axes have different units: {', '.join(units)}")
    spacings = np.compress(in_space, header.get("spacings", [1] * data.ndim))
    matrix = steps[in_space].T if steps.size else np.diag(np.nan_to_num(spacings, nan=1))
    axes = _in_space(matrix, np.array(header.get("space origin", [0] * len(matrix))), units[0])
    spatial_names = iter(axes.names)
    names = (
        next(spatial_names) if spatial else "t" if kind == "time" else "c"
        for spatial, kind in zip(in_space, kinds, strict=True)
    )
    return arranged(data, replace(axes, names=tuple(names)), request)


def _in_space(matrix: np.ndarray, origin: np.ndarray, unit: str) -> Axes:
    """The axes whose steps are the columns of `matrix`, in a frame named after a patient.

    ITK writes an upright image with x and y reversed, as its frame is NIfTI's after half a turn.
    """
    if (matrix.diagonal()[:2] < 0).all():
        turn = np.array([-1, -1, 1][: len(matrix)])
        note = "the source reverses x and y, as ITK does for an upright image; they stay as stored"
        return _in_space(matrix * turn[:, None], origin * turn, unit).noting(note)
    uncalibrated = np.allclose(np.abs(matrix).sum(0), 1) and unit in ("", "mm", "pixel")
    return Axes.of_matrix(matrix, origin, None if uncalibrated else unit or UNSTATED)
