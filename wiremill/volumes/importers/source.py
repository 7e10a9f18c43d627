"""An array in another format, read a box at a time."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np

from wiremill.errors import WiremillError
from wiremill.volumes.box import Resolution, Triple

T = TypeVar("T")
Kind = Literal["image", "labels", "affinities"]
Index = tuple[slice, ...]
_LISTED = 8


@dataclass(frozen=True)
class Request:
    """What the user wants of a file. `channel` and `series` count from 0."""

    kind: Kind = "image"
    fill_missing: bool = False
    channel: int | None = None
    series: int | None = None

    def one_of(self, series: Sequence[T], name: Callable[[T], str] = str) -> T:
        """The chosen one of a file's images."""
        if len(series) == 1 and not self.series:
            return series[0]
        if self.series is not None and 0 <= self.series < len(series):
            return series[self.series]
        listed = ", ".join(f"{n} ({name(image)})" for n, image in enumerate(series[:_LISTED]))
        raise WiremillError(f"it holds {len(series)} series; choose one with --series: {listed}")


@dataclass(frozen=True)
class Source:
    """A (z, y, x) or (channel, z, y, x) array, and what its files say about it.

    `slab` is how much is best read at once, where that is whole sections or large tiles. `stamp`
    changes when the files behind a box do; an import does not read again what has the same one.
    `resolution` is in nm, and NaN where the files give none. The first voxel lies at `offset`
    voxels plus `shift` nm. `notes` are for the user.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Index], np.ndarray]
    slab: Triple | None = None
    stamp: Callable[[Index], str] | None = None
    resolution: Resolution = (math.nan,) * 3
    offset: Resolution = (0, 0, 0)
    shift: Resolution = (0, 0, 0)
    notes: tuple[str, ...] = ()


def from_array(array: Any) -> Source:
    """The source for anything that is sliced like a numpy array. A (y, x) one is one section."""
    if len(array.shape) == 2:
        return Source(
            (1, *array.shape), array.dtype, lambda index: np.asarray(array[index[1:]])[None]
        )
    return Source(tuple(array.shape), array.dtype, lambda index: np.asarray(array[..., *index]))


def whole_sections(shape: Sequence[int], dtype: np.dtype) -> Triple:
    """The slab for files that decode a section at a time: 256 MB, or one storage chunk's depth."""
    height, width = shape[-2:]
    return int(np.clip((1 << 28) // max(height * width * dtype.itemsize, 1), 1, 32)), height, width


def stamp_of(paths: Iterable[Path]) -> str:
    stats = ((path.absolute(), path.stat()) for path in paths)
    return repr([(str(path), stat.st_size, stat.st_mtime_ns) for path, stat in stats])
