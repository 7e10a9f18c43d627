"""`wiremill import`: make a layer from another format."""

import math
from collections.abc import Callable, Iterator
from dataclasses import astuple, replace
from functools import partial

import numpy as np

from wiremill.cli.display import out, tracker
from wiremill.cli.import_lease import sole_import
from wiremill.errors import WiremillError
from wiremill.volumes.box import Box, Resolution, describe, flip, triple
from wiremill.volumes.grid import Grid
from wiremill.volumes.importers.axes import FINEST
from wiremill.volumes.importers.detect import open_source
from wiremill.volumes.importers.importer import import_volume
from wiremill.volumes.importers.source import Index, Kind, Request, Source
from wiremill.volumes.store import Store, to_url

_COARSEST = 1000  # nm; a larger pixel shows no neurite
_OFF_GRID = 0.02  # voxels


def import_layer(
    location: str,
    dest: str,
    request: Request,
    resolution: str | None,
    offset: str | None,
    z_first: bool,
    sharded: bool | None,
) -> None:
    given = _numbers(resolution, "--resolution") if resolution else None
    corner = _numbers(offset, "--offset") if offset else None
    if given and min(given) <= 0:
        raise WiremillError(f"--resolution must be above 0, not {resolution}")
    if corner and any(number % 1 or abs(number) >= 1 << 31 for number in corner):
        raise WiremillError(f"--offset must be whole numbers of voxels, under 2**31, not {offset}")
    source = open_source(location, *astuple(request))
    source = _turned(source, request.kind) if z_first else source
    voxel = given or source.resolution
    if np.isnan(voxel).any():
        known = f", but for {_partly(voxel)}" if np.isfinite(voxel).any() else ""
        raise WiremillError(
            f"{location} does not give its voxel size{known}; pass --resolution X,Y,Z in nm"
        )
    place = np.array(corner or np.add(source.offset, np.divide(source.shift, voxel)))
    for note in (*source.notes, *_oddities(source, voxel, place)):
        out.print(f"Note: {note}.")
    with sole_import(store := Store(to_url(dest))) as check_lease:
        layer = import_volume(
            source,
            store,
            resolution=voxel,
            kind=request.kind,
            offset=triple(np.rint(place)),
            sharded=sharded,
            track=partial(_slabs, check_lease),
        )
    sizes = f"{describe(layer.bounds.shape)} {layer.dtype} voxels of {describe(voxel)} nm"
    out.print(f"{layer.store}: {sizes}, {layer.bounds}")


def _slabs(check_lease: Callable[[], None], grid: Grid) -> Iterator[Box]:
    """The boxes of `grid`, with a progress bar, for as long as the folder is this import's."""
    for box in tracker("Importing")(grid):
        yield box
        check_lease()


def _oddities(source: Source, voxel: Resolution, place: np.ndarray) -> Iterator[str]:
    if (np.abs(np.divide(source.resolution, voxel) - 1) > 1e-3).any():
        yield f"the source gives its voxels as {_partly(source.resolution)}"
    if min(voxel) < FINEST or max(voxel[1:]) >= _COARSEST or max(voxel) == 1:
        yield (
            f"voxels of {describe(voxel)} nm are unusual for electron microscopy of tissue; "
            "if they are wrong, import again with --resolution X,Y,Z in nm"
        )
    if (np.abs(place - np.rint(place)) > _OFF_GRID).any():
        yield f"the source begins at {describe(place.round(2))} voxels, which is rounded"


def _partly(voxel: Resolution) -> str:
    return f"{describe(voxel).replace('nan', '?')} nm"


def _turned(source: Source, kind: Kind) -> Source:
    if kind != "affinities" or len(source.shape) != 4 or source.shape[0] < 3:
        raise WiremillError("--channels zyx is for --kind affinities, with three channels or four")

    def read(index: Index) -> np.ndarray:
        return source.read(index)[[2, 1, 0, *range(3, source.shape[0])]]

    return replace(
        source, read=read, stamp=lambda index: f"zyx {source.stamp and source.stamp(index)}"
    )


def _numbers(text: str, flag: str) -> Resolution:
    """A flag's three numbers, typed as `X,Y,Z`, in the order z, y, x."""
    try:
        numbers = flip(map(float, text.split(",")))
    except ValueError:
        numbers = (math.nan,) * 3
    if not all(map(math.isfinite, numbers)):
        raise WiremillError(f"{flag} must be three numbers, X,Y,Z, not {text!r}")
    return numbers
