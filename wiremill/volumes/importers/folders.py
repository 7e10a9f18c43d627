"""A folder with a file for each section, or for each run of sections."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from wiremill.errors import WiremillError
from wiremill.volumes.box import Box, flip, triple
from wiremill.volumes.importers.numbering import Numbering, number
from wiremill.volumes.importers.source import Index, Request, Source, stamp_of, whole_sections

Opener = Callable[[Path, Request], Source]
_NAMED = 5


def list_files(folder: Path, suffixes: Collection[str]) -> tuple[list[Path], list[str]]:
    """A folder's section images in natural order, and notes on those that are left out."""
    found = [p for p in folder.iterdir() if p.suffix.lower() in suffixes and p.name[0] != "."]
    if not (found := sorted(filter(Path.is_file, found), key=_natural)):
        raise WiremillError("it holds no section images, and is not Zarr, N5 or Precomputed")
    numbered = [file for file in found if re.search(r"\d", file.stem)]
    files = numbered if len(numbered) > len(found) / 2 else found
    strays = sorted({file.name for file in found} - {file.name for file in files})
    return files, [f"{name} has no number, and is left out" for name in strays]


def join_files(files: list[Path], request: Request, open_file: Opener) -> Source:
    """Stack files along z. With `fill_missing`, gaps are blank, and small sections are padded."""
    order = number(files, request)
    files, request = order.files, order.request
    # Without its reader, a source holds no file open.
    parts = [replace(open_file(file, request), read=np.asarray) for file in files]
    boxes, notes = _boxes(order, parts)
    whole = Box.at((0, 0, 0), np.max([box.stop for box in boxes], 0))
    starts, stops = (np.array([getattr(box, end)[0] for box in boxes]) for end in ("start", "stop"))
    dtype, channels = _shared_type(files, parts, request.kind == "labels"), parts[0].shape[:-3]

    def touching(index: Index) -> range:
        return range(
            stops.searchsorted(index[0].start, "right"), starts.searchsorted(index[0].stop)
        )

    def read(index: Index) -> np.ndarray:
        wanted = Box(triple(span.start for span in index), triple(span.stop for span in index))
        data = np.zeros((*channels, *wanted.shape), dtype)
        for n in touching(index):
            if (shared := wanted & boxes[n]).size:
                try:
                    voxels = open_file(files[n], request).read(shared.within(boxes[n]))
                except WiremillError as error:
                    raise WiremillError(str(error).replace("the source", str(files[n]))) from None
                z, y, x = shared.within(wanted)
                data[..., z, y, x] = voxels
        return data

    sizes = np.array([part.resolution for part in parts])
    agreed = np.isclose(sizes, sizes[0], 1e-2).all(0)
    if (np.fmax.reduce(sizes) > 1.01 * np.fmin.reduce(sizes)).any():
        notes.append("the files differ in their voxel size, and none is resampled")
    if len({part.offset[1:] for part in parts}) > 1:
        notes.append("the files differ in their offsets, but are laid on the first one")
    in_pieces = parts[0].slab and parts[0].slab[1:] != parts[0].shape[-2:]
    return Source(
        (*channels, *whole.shape),
        dtype,
        read,
        parts[0].slab if in_pieces else whole_sections(whole.shape, dtype),
        lambda index: stamp_of(files[n] for n in touching(index)),
        flip(np.where(agreed, sizes[0], np.nan)[::-1].tolist()),
        parts[0].offset,
        notes=(*order.notes, *notes, *dict.fromkeys(n for part in parts for n in part.notes)),
    )


def _natural(path: Path) -> list[int | str]:
    return [int(s) if s.isdecimal() else s for s in re.split(r"(\d+)", path.name.casefold())]


def _boxes(order: Numbering, parts: Sequence[Source]) -> tuple[list[Box], list[str]]:
    """Where each file lies in the volume, and notes."""
    shapes, notes = np.array([part.shape[-3:] for part in parts]), []
    gaps = np.diff(order.places, prepend=-1) - 1
    if gaps.any() and len(set(shapes[:-1, 0])) > 1:
        raise WiremillError(
            "a file is missing, and the others do not tell how many sections it had"
        )
    if gaps.any():
        notes.append(f"{gaps.sum() * shapes[0, 0]:,} missing sections are left blank")
    if len(parts) > 1 and shapes[:, 0].max() > 1:
        notes.append(f"its {len(parts)} files hold stacks, which are joined along z")
    usual = np.median(shapes[:, 1:], 0)
    if len(odd := np.flatnonzero((shapes[:, 1:] != usual).any(1))):
        listed = ", ".join(f"{order.files[n].name} is {_size(shapes[n])}" for n in odd[:_NAMED])
        if not order.request.fill_missing:
            raise WiremillError(
                f"its sections differ in size: {listed}, but most are {_size(usual)}; "
                "--fill-missing pads them with black"
            )
        notes.append(f"sections are padded to {_size(shapes.max(0))}: {listed}")
    starts = np.cumsum(shapes[:, 0] + gaps * shapes[0, 0]) - shapes[:, 0]
    return [Box.at((z, 0, 0), shape) for z, shape in zip(starts, shapes, strict=True)], notes


def _shared_type(files: Sequence[Path], parts: Sequence[Source], labels: bool) -> np.dtype:
    """The type that holds all files' values. Tools save labels with as few bits as each needs."""
    first = parts[0]
    types = {part.dtype for part in parts}
    widest = np.dtype("uint64" if np.dtype("uint64") in types else "int64")
    shared = widest if labels and first.dtype.kind in "uib" else first.dtype
    for file, part in zip(files, parts, strict=True):
        fits = np.can_cast(part.dtype, shared) if labels else part.dtype == shared
        if not fits or part.shape[:-3] != first.shape[:-3]:
            raise WiremillError(
                f"{file.name} holds {part.dtype} {part.shape}, "
                f"but {files[0].name} {first.dtype} {first.shape}"
            )
    return shared


def _size(shape: np.ndarray) -> str:
    return f"{shape[-1]:.0f} x {shape[-2]:.0f}"
