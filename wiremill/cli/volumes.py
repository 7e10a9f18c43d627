"""`import`."""

import math
from dataclasses import replace

import numpy as np

from wiremill.cli.display import out, tracker
from wiremill.errors import WiremillError
from wiremill.volumes.box import Resolution, describe, flip, triple
from wiremill.volumes.importers.detect import open_source
from wiremill.volumes.importers.importer import import_volume
from wiremill.volumes.importers.source import Index, Kind, Source
from wiremill.volumes.store import Store, to_url


def import_layer(
    location: str,
    dest: str,
    resolution: str | None,
    kind: Kind,
    offset: str | None,
    fill_missing: bool,
    z_first: bool,
) -> None:
    voxel = _numbers(resolution, "--resolution") if resolution else None
    corner = _numbers(offset, "--offset") if offset else None
    if voxel and min(voxel) <= 0:
        raise WiremillError(f"--resolution must be above 0, not {resolution}")
    if corner and any(number % 1 or abs(number) >= 1 << 30 for number in corner):
        raise WiremillError(f"--offset must be whole numbers of voxels, under 2**30, not {offset}")
    source = open_source(location, kind, fill_missing)
    source, notes = _turned(source, kind) if z_first else source, list(source.notes)
    if voxel and source.resolution and not np.allclose(voxel, source.resolution, 1e-3):
        notes.append(f"the source gives its voxels as {describe(source.resolution)} nm")
    if not (voxel := voxel or source.resolution):
        raise WiremillError(
            f"{location} does not give its voxel size; pass --resolution X,Y,Z in nm"
        )
    layer = import_volume(
        source,
        Store(to_url(dest)),
        resolution=voxel,
        kind=kind,
        offset=triple(map(int, corner or source.offset)),
        track=tracker("Importing"),
    )
    for note in notes:
        out.print(f"Note: {note}.")
    sizes = f"{describe(layer.bounds.shape)} {layer.dtype} voxels of {describe(voxel)} nm"
    out.print(f"{layer.store}: {sizes}, {layer.bounds}")


def _turned(source: Source, kind: Kind) -> Source:
    if kind != "affinities" or len(source.shape) != 4 or source.shape[0] < 3:
        raise WiremillError("--channels zyx is for --kind affinities, with three channels or four")

    def read(index: Index) -> np.ndarray:
        return source.read(index)[[2, 1, 0, *range(3, source.shape[0])]]

    return replace(
        source, read=read, stamp=lambda index: f"zyx {source.stamp and source.stamp(index)}"
    )


def _numbers(text: str, flag: str) -> Resolution:
    """z, y, x from `X,Y,Z`."""
    try:
        numbers = flip(map(float, text.split(",")))
    except ValueError:
        numbers = (math.nan,) * 3
    if not all(map(math.isfinite, numbers)):
        raise WiremillError(f"{flag} must be three numbers, X,Y,Z, not {text!r}")
    return numbers
