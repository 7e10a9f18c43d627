"""TIFF files, as tifffile interprets them: plain, ImageJ's and OME, also in several files."""

import logging
import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from wiremill.errors import WiremillError
from wiremill.volumes.images import check_pixels, decoding
from wiremill.volumes.importers import tiff_tags
from wiremill.volumes.importers.arrange import arranged_reads, mapped
from wiremill.volumes.importers.pictures import from_colour
from wiremill.volumes.importers.source import Index, Request, Source, stamp_of, whole_sections

_HUGE_PAGE, _PIECE = 1 << 30, 1 << 27  # bytes: a larger page is read in pieces, of about so much
_CUT = re.compile(r"invalid (page )?offset|corrupted tag list|circular reference")
_MISLEADING = re.compile(r"series (metadata|failed|raised|cannot|is missing)|missing \d+ (f|p)")


def open_tiff(path: Path, request: Request, in_folder: bool = False) -> Source:
    """Open a TIFF file. `in_folder`, it may be one page of a stack, with that stack's metadata."""
    with decoding("it"), _complaints() as complaints:
        file = tifffile.TiffFile(path)
        series, notes, request = _choose(file, request)
        pages = [series.keyframe] if series.dataoffset is not None else list(series)
        said = [record.getMessage().partition("> ")[2] for record in complaints]
    if cut := next(filter(_CUT.search, said), None):
        raise WiremillError(f"it is damaged or was cut short ({cut})")
    if None in pages and not request.fill_missing:
        raise WiremillError(
            f"{pages.count(None)} of its {len(pages)} planes are in files that are missing; "
            "--fill-missing leaves them blank"
        )
    wrong = next(filter(_MISLEADING.search, said), None)
    if wrong and None not in pages and not (in_folder and _is_one_page(file)):
        raise WiremillError(f"it does not hold what it describes; was it cut short? ({wrong})")
    notes += [f"{pages.count(None)} missing planes are left blank"] * (None in pages)
    first = series.keyframe
    check_pixels(first.imagewidth, first.imagelength, "it")
    axes = tiff_tags.axes_of(file, series, request).noting(*notes)
    coloured = "s" in axes.names
    if coloured:
        axes = replace(axes, names=tuple("c" if name == "s" else name for name in axes.names))
    source = arranged_reads(series.shape, series.dtype, _reader(series, pages), axes, request)
    source = from_colour(source, request.kind) if coloured else source
    change, remarks = tiff_tags.values_of(file, first, request.kind)
    source = mapped(source, change)
    parts = sorted({Path(page.parent.filehandle.path) for page in pages if page is not None})
    file.close()
    source = replace(source, slab=_slab(series, source), notes=source.notes + remarks)
    return replace(source, stamp=lambda index: stamp_of(parts)) if parts[1:] else source


def spans_files(path: Path) -> list[Path]:
    """All files of the OME-TIFF that `path` is part of; none if it stands alone."""
    with decoding(str(path)), _complaints(), tifffile.TiffFile(path) as file:
        names = re.findall(r'<(?:\w+:)?UUID[^>]* FileName="([^"]*)"', file.ome_metadata or "")
    return [path.parent / name for name in sorted(set(names))] if len(set(names)) > 1 else []


@contextmanager
def _complaints() -> Iterator[list[logging.LogRecord]]:
    """Collect tifffile's log. It only logs a file's faults, and goes on with zeros or less."""
    logger, handler = logging.getLogger("tifffile"), BufferingHandler(1 << 30)
    before = logger.propagate, logger.level
    logger.addHandler(handler)
    logger.propagate = False
    logger.setLevel(logging.WARNING)
    try:
        yield handler.buffer
    finally:
        logger.removeHandler(handler)
        logger.propagate = before[0]
        logger.setLevel(before[1])


def _choose(file: Any, request: Request) -> tuple[Any, list[str], Request]:
    """The series, notes, and what is left to ask. Pages that were appended are one stack."""
    found = [series for series in file.series if not series.keyframe.is_reduced] or file.series
    if len(found) == 1:
        return found[0], [], request
    forms = {(series.keyframe.shape, series.dtype) for series in found}
    if request.series is None and found[0].kind in ("shaped", "generic") and len(forms) == 1:
        pages = sorted((page for series in found for page in series), key=lambda page: page.index)
        first = found[0].keyframe
        shape, axes = (len(pages), *first.shape), f"I{first.axes}"
        if math.prod(shape) == sum(series.size for series in found):
            stacks = f"its {len(found)} series are joined along z; --series takes one of them"
            joined = tifffile.TiffPageSeries(pages, shape, first.dtype, axes, kind="generic")
            return joined, [stacks] if len(pages) > len(found) else [], request
    chosen = request.one_of(found, lambda series: f"{series.name} {series.shape}".strip())
    return chosen, [], replace(request, series=None)


def _is_one_page(file: Any) -> bool:
    page = file.pages.first
    end = max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True)))
    return len(file.pages) == 1 and file.filehandle.size - end < page.nbytes


def _reader(series: Any, pages: list[Any]) -> Callable[[Index], np.ndarray]:
    file, shape = series.parent, series.shape
    if (start := series.dataoffset) is not None:  # ImageJ's large stacks list one page only
        if start + series.nbytes > file.filehandle.size:
            raise WiremillError("it was cut short")
        dtype = series.dtype.newbyteorder(file.byteorder)
        return np.memmap(file.filehandle.path, dtype, "r", start, shape).__getitem__
    across = next(n for n in range(len(shape)) if math.prod(shape[n:]) == series.keyframe.size)
    numbers = np.arange(math.prod(shape[:across])).reshape(shape[:across])

    def read(index: Index) -> np.ndarray:
        wanted, within = numbers[index[:across]], index[across:]
        data = np.zeros([span.stop - span.start for span in index], series.dtype)
        for at, number in np.ndenumerate(wanted):
            if (page := pages[number]) is not None:
                data[at] = _read_page(page, shape[across:], within)
        return data

    return read


def _read_page(page: Any, shape: tuple[int, ...], within: Index) -> np.ndarray:
    handle = page.parent.filehandle
    handle.open()
    try:
        with decoding(f"page {page.index + 1} of {handle.path}"):
            if page.nbytes <= _HUGE_PAGE or page.shape != shape:
                return page.asarray().reshape(shape)[within]
            import zarr

            return np.asarray(zarr.open_array(page.aszarr(), mode="r")[within])
    finally:
        handle.close()


def _slab(series: Any, source: Source) -> tuple[int, int, int] | None:
    page = series.keyframe
    if series.dataoffset is not None:
        return None
    if page.nbytes <= _HUGE_PAGE:
        return whole_sections(source.shape, source.dtype)
    height = math.lcm(page.tilelength, 128) if page.is_tiled else 128
    width = math.lcm(page.tilewidth, 128) if page.is_tiled else page.imagewidth
    rows = max(_PIECE // (width * height * source.dtype.itemsize), 1)
    return 1, rows * height, width
