"""Arrays in other formats, read a box at a time."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from wiremill.errors import WiremillError

_IMAGES = {".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp"}
_HDF5 = re.compile(r"^(.*\.(?:h5|hdf5|hdf|he5))(?::(.*))?$", re.IGNORECASE)


@dataclass(frozen=True)
class Source:
    """A (z, y, x) or (channel, z, y, x) array. `by_section` ones decode whole sections."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[tuple[slice, ...]], np.ndarray]
    by_section: bool = False


def open_source(location: str) -> Source:
    hdf5 = _HDF5.match(location)
    path = Path(hdf5[1] if hdf5 else location).expanduser()
    if not path.exists():
        raise WiremillError(f"{path} does not exist")
    try:
        if hdf5:
            return from_array(_hdf5_dataset(path, hdf5[2]))
        if path.is_dir():
            return _chunked(path) or _sections(path)
        if path.suffix.lower() == ".npy":
            return from_array(np.load(path, mmap_mode="r"))
        if path.suffix.lower() in (".tif", ".tiff"):
            return _tiff_stack(path)
    except (OSError, ValueError, EOFError) as error:
        raise WiremillError(f"cannot read {path}: {error}") from None
    raise WiremillError(
        f"{path} is not a folder of sections, a TIFF stack, FILE.h5:/dataset, Zarr, N5 or .npy"
    )


def from_array(array: Any) -> Source:
    """Anything that is sliced like a numpy array."""
    return Source(tuple(array.shape), array.dtype, lambda index: np.asarray(array[..., *index]))


def _hdf5_dataset(path: Path, name: str | None) -> Any:
    import h5py

    file = h5py.File(path, "r")
    if name and isinstance(file.get(name), h5py.Dataset):
        return file[name]
    names: list[str] = []
    file.visit(names.append)
    datasets = ", ".join(f"/{n}" for n in names if isinstance(file[n], h5py.Dataset))
    problem = f"has no dataset {name}" if name else "needs a dataset, as in FILE.h5:/raw"
    raise WiremillError(f"{path} {problem}; it holds {datasets or 'none'}")


def _chunked(path: Path) -> Source | None:
    drivers = {".zarray": "zarr", "zarr.json": "zarr3", "attributes.json": "n5", ".zgroup": "zarr"}
    driver = next((driver for mark, driver in drivers.items() if (path / mark).exists()), None)
    if driver is None:
        return None
    import tensorstore

    spec = {"driver": driver, "kvstore": {"driver": "file", "path": str(path)}}
    try:
        array: Any = tensorstore.open(spec, read=True).result()
    except ValueError as error:
        inside = ", ".join(sorted(child.name for child in path.iterdir() if child.is_dir())[:8])
        raise WiremillError(
            f"{path} is not a {driver} array ({str(error).split(' [')[0]}); "
            f"if it is a group, name an array inside it: {inside}"
        ) from None
    if driver == "n5":  # N5 lists its fastest axis first
        array = array.T
    return Source(
        tuple(array.shape),
        array.dtype.numpy_dtype,
        lambda index: array[..., *index].read().result(),
    )


def _sections(folder: Path) -> Source:
    files = [p for p in folder.iterdir() if p.suffix.lower() in _IMAGES and p.name[0] != "."]
    if not files:
        raise WiremillError(f"{folder} holds no section images, and is not Zarr or N5")
    files.sort(key=lambda p: [int(s) if s.isdecimal() else s for s in re.split(r"(\d+)", p.name)])
    _check_numbering(files)
    return _stack([str(file) for file in files], lambda z: _image(files[z]))


def _check_numbering(files: list[Path]) -> None:
    """If one number in the names counts the sections, it must do so in even steps."""
    numbers = [[int(digits) for digits in re.findall(r"\d+", file.stem)] for file in files]
    if len({len(row) for row in numbers}) > 1:
        return
    counters = [column for column in zip(*numbers, strict=True) if len(set(column)) > 1]
    if len(counters) != 1:
        return
    steps = np.diff(np.array(counters[0], object))
    for z in np.flatnonzero((steps != steps.min()) if steps.min() else (steps == 0)):
        raise WiremillError(
            f"in {files[z].parent}, {files[z].name} is followed by {files[z + 1].name}; put a "
            "blank image in place of a missing section, or number the files in even steps"
        )


def _image(path: Path) -> np.ndarray:
    if path.suffix.lower() in (".tif", ".tiff"):
        import tifffile

        return tifffile.imread(path)
    from PIL import Image

    Image.MAX_IMAGE_PIXELS = None  # sections are far larger than Pillow's guard for web images
    with Image.open(path) as image:
        return np.asarray(image)


def _tiff_stack(path: Path) -> Source:
    import tifffile

    file = tifffile.TiffFile(path)
    series = file.series[0]
    if series.dataoffset is not None and series.ndim > 2 and not series.axes.endswith("S"):
        if len(file.series) == 1:  # also covers ImageJ's large stacks, which list one page only
            return from_array(tifffile.memmap(path, mode="r"))
    elif series.ndim > 3 and not series.axes.endswith("S"):
        raise WiremillError(f"{path} is a compressed hyperstack ({series.axes}); save one channel")
    names = [f"page {z + 1} of {path}" for z in range(len(file.pages))]
    return _stack(names, lambda z: file.pages[z].asarray())


def _stack(names: list[str], load: Callable[[int], np.ndarray]) -> Source:
    def section(z: int) -> np.ndarray:
        try:
            image = load(z)
        except (OSError, ValueError) as error:
            raise WiremillError(f"cannot read {names[z]}: {error}") from None
        if (
            image.ndim == 3
            and image.shape[2] in (3, 4)
            and (image[..., :3] == image[..., :1]).all()
        ):
            return image[..., 0]
        if image.ndim != 2:
            raise WiremillError(f"{names[z]} is not one grey image: its shape is {image.shape}")
        return image

    first = section(0)

    def checked(z: int) -> np.ndarray:
        image = section(z)
        if (image.shape, image.dtype) != (first.shape, first.dtype):
            raise WiremillError(f"{names[z]} is {_form(image)}, but {names[0]} is {_form(first)}")
        return image

    def read(index: tuple[slice, ...]) -> np.ndarray:
        return np.stack([checked(z)[index[1:]] for z in range(len(names))[index[0]]])

    return Source((len(names), *first.shape), first.dtype, read, by_section=True)


def _form(image: np.ndarray) -> str:
    return f"{image.shape[1]} x {image.shape[0]} {image.dtype}"
