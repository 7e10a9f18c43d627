"""What microscopes write: MRC from SerialEM and IMOD, and DM3 and DM4 from DigitalMicrograph."""

import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from wiremill.errors import WiremillError
from wiremill.volumes.images import decoding
from wiremill.volumes.importers.arrange import arranged, mapped
from wiremill.volumes.importers.axes import Axes, default_names
from wiremill.volumes.importers.source import Request, Source

# From IMOD's mrc_format.txt: places in the header, in bytes, and what their bits mean.
_EXTENDED_FLAGS, _HAS_PIECES = 130, 2
_STAMP, _IMOD = 152, 1146047817
_FLAGS, _SIGNED_BYTES, _STANDARD_ORIGIN, _TWO_PIXELS_A_BYTE = 156, 1, 4, 16
_STANDARD = range(20140, 30000)  # versions of MRC2014, in which bytes have a sign
_THUMBNAIL = 23  # DigitalMicrograph's data type for it


def open_mrc(path: Path, request: Request) -> Source:
    """Open an MRC file. Rows stay in their stored order, which IMOD shows from the bottom up."""
    import mrcfile

    with decoding("it"), warnings.catch_warnings(record=True) as faults:
        warnings.simplefilter("always")  # files from before 2014 lack marks, but can be read
        with mrcfile.mmap(path, permissive=True) as file:
            header, data = file.header, file.data
    if data is None:
        raise WiremillError(f"it is not a whole MRC file of grey values ({faults[-1].message})")
    flags = _field(header, _FLAGS, "i4") if _field(header, _STAMP, "i4") == _IMOD else None
    if _is_montage(path, header):
        raise WiremillError(
            "it holds a montage's pieces; join them first, as IMOD's blendmont does"
        )
    if flags and flags & _TWO_PIXELS_A_BYTE:
        raise WiremillError("it packs two pixels into a byte; IMOD's newstack unpacks them")
    data = np.memmap(path, data.dtype, "r", data.offset, data.shape)  # mrcfile closed its own
    source = arranged(data, _mrc_axes(header, data.ndim, flags), request)
    if header.mode != 0 or (
        flags is None and (int(header.nversion) in _STANDARD or header.dmin < 0)
    ):
        return source
    shift = np.uint8(128 if flags and flags & _SIGNED_BYTES else 0)  # as IMOD reads its own
    return mapped(source, lambda data: data.astype(np.uint8) + shift)


def open_digital_micrograph(path: Path, request: Request) -> Source:
    """Open a DM3 or DM4 file. A calibration's origin is where the stage stood, and no offset."""
    from ncempy.io.dm import fileDM

    with decoding("it"), fileDM(path, on_memory=False) as file:
        tags = file.allTags
    images = [key.removesuffix("DataType") for key in tags if key.endswith(".ImageData.DataType")]
    if not (images := [prefix for prefix in images if tags[f"{prefix}DataType"] != _THUMBNAIL]):
        raise WiremillError("it holds no image of grey values")
    image = request.one_of(
        images, lambda prefix: str(tags.get(prefix.replace("ImageData.", "Name")))
    )
    axes = [n for n in (4, 3, 2, 1) if f"{image}Dimensions.{n}" in tags]
    shape = tuple(int(tags[f"{image}Dimensions.{n}"]) for n in axes)
    dtype = file._DM2NPDataType(tags[f"{image}DataType"])
    data = np.memmap(path, dtype, "r", int(tags[f"{image}Data.arrayOffset"]), shape)
    steps = [abs(tags.get(f"{image}Calibrations.Dimension.{n}.Scale", 0)) for n in axes]
    units = [tags.get(f"{image}Calibrations.Dimension.{n}.Units") for n in axes]
    described = Axes.of(default_names(len(shape)), steps, units)
    return arranged(data, described, replace(request, series=None))


def _field(header: Any, at: int, code: str) -> int:
    order = header.mode.dtype.byteorder
    return int(np.frombuffer(header.tobytes(), np.dtype(code).newbyteorder(order), 1, at)[0])


def _is_montage(path: Path, header: Any) -> bool:
    """Whether SerialEM's extended header, or its text file beside the stack, shows a montage."""
    mdoc = path.with_name(f"{path.name}.mdoc")
    if mdoc.is_file() and re.search(rb"(?m)^Montage *= *1", mdoc.read_bytes()):
        return True
    extended = header.nsymbt > 0 and header.exttyp == b"SERI"
    return bool(extended and _field(header, _EXTENDED_FLAGS, "i2") & _HAS_PIECES)


def _mrc_axes(header: Any, rank: int, flags: int | None) -> Axes:
    order = [abs(int(header[key])) for key in ("maps", "mapr", "mapc")]
    order = order if sorted(order) == [1, 2, 3] else [3, 2, 1]
    names = ["xyz"[n - 1] for n in order]
    steps = [float(header.cella[n]) / max(int(header[f"m{n}"]), 1) for n in names]
    sign = -1 if flags is not None and not flags & _STANDARD_ORIGIN else 1
    sign = 1 if int(header.nversion) in _STANDARD else sign
    origin = [sign * float(header.origin[name]) for name in names]
    axes = Axes.of(names, steps, ["angstrom"] * 3, origin)
    if not any(origin):
        starts = (float(header[key]) for key in ("nzstart", "nystart", "nxstart"))
        axes = replace(axes, offsets=dict(zip(names, starts, strict=True)))
    if np.allclose(steps, 1):  # what a file has that was never calibrated
        axes = axes.without_size(*names)
    elif header.ispg == 0 and np.isclose(steps[0], steps[2], 1e-3):
        axes = axes.without_size(names[0])  # a stack of images repeats its pixel size for z
    return replace(axes, names=("volume", *names)[-rank:])
