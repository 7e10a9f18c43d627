"""A folder with an image for each section, or a TIFF stack."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from wiremill.errors import WiremillError
from wiremill.volumes.images import decoding, read_header, read_image, read_page
from wiremill.volumes.importers.source import Index, Source, from_array, stamp_of

IMAGES = {".png", ".jpg", ".jpeg", ".tif", ".tiff", ".btf", ".tf8", ".bmp"}
_NAMED = 5


def open_folder(folder: Path, labels: bool, fill: bool) -> Source:
    """With `fill`, gaps in the numbering are blank sections, and small sections are padded."""
    found = [
        p
        for p in folder.iterdir()
        if p.suffix.lower() in IMAGES and p.name[0] != "." and p.is_file()
    ]
    if not found:
        raise WiremillError(f"{folder} holds no section images, and is not Zarr, N5 or Precomputed")
    found.sort(
        key=lambda p: [
            int(s) if s.isdecimal() else s for s in re.split(r"(\d+)", p.name.casefold())
        ]
    )
    numbered = [file for file in found if re.search(r"\d", file.stem)]
    files = numbered if len(numbered) > len(found) / 2 else found
    strays = sorted({file.name for file in found} - {file.name for file in files})
    notes = [f"{name} has no number, and is left out" for name in strays]
    places = _places(files, fill)
    if blank := places[-1] + 1 - len(files):
        notes.append(f"{blank:,} missing sections are left blank")
    sizes = np.array([read_header(file, str(file))[1::-1] for file in files])
    usual = np.median(sizes, 0)
    if len(odd := np.flatnonzero((sizes != usual).any(1))):
        listed = ", ".join(f"{files[n].name} is {_size(sizes[n])}" for n in odd[:_NAMED])
        if not fill:
            raise WiremillError(
                f"the sections in {folder} differ in size: {listed}, but most are {_size(usual)}; "
                "--fill-missing pads them with black"
            )
        notes.append(f"sections are padded to {_size(sizes.max(0))}: {listed}")
    by_z = dict(zip(places, files, strict=True))

    def load(z: int) -> tuple[str, np.ndarray | None]:
        name = str(by_z.get(z))
        return name, read_image(by_z[z], name, labels=labels) if z in by_z else None

    def stamp(index: Index) -> str:
        return stamp_of(by_z[z] for z in range(index[0].start, index[0].stop) if z in by_z)

    source = _stack((places[-1] + 1, *sizes.max(0).tolist()), load, labels)
    return replace(source, stamp=stamp, notes=tuple(notes))


def open_tiff(path: Path, labels: bool) -> Source:
    import tifffile

    with decoding(str(path)):
        file = tifffile.TiffFile(path)
        series, first = file.series[0], file.pages.first
    grey = not series.axes.endswith("S") and first.photometric != 0
    if grey and series.dataoffset is not None and series.ndim > 2 and len(file.series) == 1:
        # This also covers ImageJ's large stacks, which list one page only.
        array = tifffile.memmap(path, mode="r")
        return from_array(array.swapaxes(0, 1) if series.axes == "ZCYX" else array)
    if series.ndim - series.axes.endswith("S") > 3:
        raise WiremillError(f"{path} is a compressed hyperstack ({series.axes}); save one channel")
    pages = [n for n, page in enumerate(file.pages) if not getattr(page, "is_reduced", False)]
    shape = len(pages), *read_header(path, str(path))[1::-1]

    def load(z: int) -> tuple[str, np.ndarray]:
        name = f"page {pages[z] + 1} of {path}"
        if (image := read_page(file.pages[pages[z]], name, labels)).shape != shape[1:]:
            raise WiremillError(
                f"{name} is {_size(image.shape)}, but the first is {_size(shape[1:])}"
            )
        return name, image

    return _stack(shape, load, labels)


def open_image(path: Path, labels: bool) -> Source:
    return from_array(read_image(path, str(path), labels=labels))


def _places(files: list[Path], fill: bool) -> list[int]:
    """Each file's section. If one number in the names counts them, it must do so in even steps."""
    numbers = [[int(digits) for digits in re.findall(r"\d+", file.stem)] for file in files]
    usual = max(({len(row) for row in numbers}), key=[len(row) for row in numbers].count)
    if odd := [file for file, row in zip(files, numbers, strict=True) if len(row) != usual]:
        raise WiremillError(f"{odd[0]} is not named as the other sections are; rename or move it")
    counters = [column for column in zip(*numbers, strict=True) if len(set(column)) > 1]
    if len(counters) != 1:
        return list(range(len(files)))
    steps = np.diff(np.array(counters[0], object))
    step = steps.min()
    uneven = (
        (steps == 0) if not step else (steps % step != 0) | (steps > (1000 if fill else 1) * step)
    )
    for z in np.flatnonzero(uneven):
        cure = "--fill-missing leaves missing sections blank" if step else "keep one of the two"
        raise WiremillError(
            f"in {files[z].parent}, {files[z].name} is followed by {files[z + 1].name}; {cure}"
        )
    return [(number - counters[0][0]) // step for number in counters[0]]


def _stack(
    shape: tuple[int, ...], load: Callable[[int], tuple[str, np.ndarray | None]], labels: bool
) -> Source:
    """Tools save each section of labels with as few bits as it needs, so their types may differ."""
    first_name, first = load(0)
    assert first is not None
    dtype = (
        np.dtype(np.int64)
        if labels and first.dtype.kind in "uib" and first.itemsize < 8
        else first.dtype
    )

    def read(index: Index) -> np.ndarray:
        numbers = range(shape[0])[index[0]]
        slab = np.zeros((len(numbers), *shape[1:]), dtype)
        for section, (name, image) in zip(slab, map(load, numbers), strict=True):
            if image is not None:
                if not (np.can_cast(image.dtype, dtype) if labels else image.dtype == dtype):
                    raise WiremillError(
                        f"{name} holds {image.dtype}, but {first_name} {first.dtype}"
                    )
                section[: len(image), : image.shape[1]] = image
        return slab[:, *index[1:]]

    return Source(shape, dtype, read, by_section=True)


def _size(shape: Sequence[float] | np.ndarray) -> str:
    return f"{shape[1]:.0f} x {shape[0]:.0f}"
