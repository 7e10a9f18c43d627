"""Turn an array with any axes into a source in the order channel, z, y, x."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from wiremill.errors import WiremillError
from wiremill.volumes.box import flip
from wiremill.volumes.importers.axes import Axes
from wiremill.volumes.importers.source import Index, Request, Source


def arranged(array: Any, axes: Axes, request: Request) -> Source:
    """The source for anything that is sliced like a numpy array."""
    return arranged_reads(array.shape, array.dtype, array.__getitem__, axes, request)


def arranged_reads(
    shape: Sequence[int],
    dtype: np.dtype,
    read: Callable[[Index], Any],
    axes: Axes,
    request: Request,
) -> Source:
    """The source for an array of which `read` gives a box, from a forward slice for each axis.

    `request.series` chooses a step in time.
    """
    names = axes.names
    if len(names) != len(shape) or not {"x", "y"} <= set(names) or len(set(names)) < len(names):
        raise WiremillError(
            f"its shape is {tuple(shape)} and its axes are {list(names)}, but an image has x and y"
        )
    if dtype.kind not in "uifb":
        raise WiremillError(f"it holds {dtype.name}, and not numbers")
    spans = _chosen(dict(zip(names, map(range, shape), strict=True)), axes, request)
    kept = "czyx" if len(spans["c"]) > 1 else "zyx"
    order = [names.index(name) for name in "czyx" if name in names]
    order += [n for n in range(len(names)) if n not in order]

    def read_box(index: Index) -> np.ndarray:
        wanted = spans | {name: spans[name][part] for name, part in zip("zyx", index, strict=True)}
        ends = (sorted((wanted[name][0], wanted[name][-1])) for name in names)
        data = np.asarray(read(tuple(slice(first, last + 1) for first, last in ends)))
        data = np.flip(data, tuple(n for n, name in enumerate(names) if name in axes.flipped))
        return data.transpose(order).reshape([len(wanted[name]) for name in kept])

    def first(name: str) -> float:
        start = 0 if axes.from_corner else spans[name].start
        return axes.offsets.get(name, 0) + (-start if name in axes.flipped else start)

    return Source(
        tuple(len(spans[name]) for name in kept),
        dtype.newbyteorder("="),
        read_box,
        resolution=flip(axes.sizes.get(name, math.nan) for name in "xyz"),
        offset=flip(map(first, "xyz")),
        shift=flip(axes.shifts.get(name, 0) for name in "xyz"),
        notes=axes.notes,
    )


def mapped(source: Source, change: Callable[[np.ndarray], np.ndarray]) -> Source:
    """`source` with `change` applied to each voxel's value."""
    dtype = change(np.zeros(1, source.dtype)).dtype
    return replace(source, dtype=dtype, read=lambda index: change(source.read(index)))


def _chosen(whole: dict[str, range], axes: Axes, request: Request) -> dict[str, range]:
    """The indices to read along each axis, in the order in which they are stored in a layer."""
    spans = {"c": range(1), "z": range(1)} | whole
    for name, window in axes.windows.items():
        spans[name] = spans[name][window.start : window.stop]
    for name in axes.flipped:
        spans[name] = spans[name][::-1]
    if request.channel is not None:
        if not 0 <= request.channel < len(spans["c"]):
            raise WiremillError(f"it has no channel {request.channel}: it has {len(spans['c'])}")
        spans["c"] = range(request.channel, request.channel + 1)
    others = [name for name, span in whole.items() if name not in tuple("czyx") and len(span) != 1]
    if others[1:]:
        raise WiremillError(f"it has the axes {' and '.join(others)}, and a layer has neither")
    name = others[0] if others else ""
    step = request.one_of(whole.get(name, range(1)), lambda n: f"{name} {n}".strip())
    return spans | {name: range(step, step + 1)} if others else spans
