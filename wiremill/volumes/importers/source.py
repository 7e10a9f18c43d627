"""An array in another format, read a box at a time."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from wiremill.volumes.box import Resolution, Triple

Kind = Literal["image", "labels", "affinities"]
Index = tuple[slice, ...]


@dataclass(frozen=True)
class Source:
    """A (z, y, x) or (channel, z, y, x) array, and what its files say about it.

    `by_section` ones decode whole sections. `stamp` changes when the files behind a box do; an
    import does not read again what has the same one. `notes` are for the user.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Index], np.ndarray]
    by_section: bool = False
    stamp: Callable[[Index], str] | None = None
    resolution: Resolution | None = None
    offset: Triple = (0, 0, 0)
    notes: tuple[str, ...] = ()


def from_array(array: Any) -> Source:
    """Anything that is sliced like a numpy array. With two dimensions, it is one section."""
    if len(array.shape) == 2:
        return Source(
            (1, *array.shape), array.dtype, lambda index: np.asarray(array[index[1:]])[None]
        )
    return Source(tuple(array.shape), array.dtype, lambda index: np.asarray(array[..., *index]))


def stamp_of(paths: Iterable[Path]) -> str:
    stats = ((path.absolute(), path.stat()) for path in paths)
    return repr([(str(path), stat.st_size, stat.st_mtime_ns) for path, stat in stats])
