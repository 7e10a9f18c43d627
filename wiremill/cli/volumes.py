"""`import`."""

import math

from wiremill.cli.display import out, tracker
from wiremill.errors import WiremillError
from wiremill.volumes.box import Resolution, describe, flip, triple
from wiremill.volumes.importer import Kind, import_volume
from wiremill.volumes.sources import open_source
from wiremill.volumes.store import Store, to_url


def import_layer(source: str, dest: str, resolution: str, kind: Kind, offset: str) -> None:
    voxel, corner = _numbers(resolution, "--resolution"), _numbers(offset, "--offset")
    if min(voxel) <= 0:
        raise WiremillError(f"--resolution must be above 0, not {resolution}")
    if any(number % 1 or abs(number) >= 1 << 30 for number in corner):
        raise WiremillError(f"--offset must be whole numbers of voxels, under 2**30, not {offset}")
    layer = import_volume(
        open_source(source),
        Store(to_url(dest)),
        resolution=voxel,
        kind=kind,
        offset=triple(map(int, corner)),
        track=tracker("Importing"),
    )
    out.print(f"{layer.store}: {describe(layer.bounds.shape)} {layer.dtype} voxels, {layer.bounds}")


def _numbers(text: str, flag: str) -> Resolution:
    """z, y, x from `X,Y,Z`."""
    try:
        numbers = flip(map(float, text.split(",")))
    except ValueError:
        numbers = (math.nan,) * 3
    if not all(map(math.isfinite, numbers)):
        raise WiremillError(f"{flag} must be three numbers, X,Y,Z, not {text!r}")
    return numbers
