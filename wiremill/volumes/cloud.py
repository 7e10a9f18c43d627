"""Read any layer through cloud-volume: in a bucket, compressed, sharded or in another encoding."""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from cloudvolume import Bbox, CloudVolume
from cloudvolume.exceptions import EmptyVolumeException

from wiremill.errors import DamagedFileError, WiremillError
from wiremill.volumes.box import Box, flip
from wiremill.volumes.bucket import reaching

if TYPE_CHECKING:
    from wiremill.volumes.layer import Layer


def download(layer: Layer, box: Box) -> np.ndarray:
    """The (channel, z, y, x) voxels of `box`."""
    with reaching(str(layer.store)):
        try:
            return _download(layer, box)
        except (EmptyVolumeException, ValueError) as error:
            raise _diagnose(layer, box, error) from None


def _download(layer: Layer, box: Box) -> np.ndarray:
    data = open_volume(layer).download(Bbox(flip(box.start), flip(box.stop)))
    return np.ascontiguousarray(np.asarray(data).T)


def _diagnose(layer: Layer, box: Box, error: Exception) -> WiremillError:
    """Find the chunk behind an error of cloud-volume's."""
    for part in map(layer.grid.box, layer.grid.touching(box)):
        try:
            _download(layer, part)
        except EmptyVolumeException:
            hint = (
                "" if layer.own else "; if absent chunks mean empty space, set inputs.fill_missing"
            )
            return DamagedFileError(layer.chunk_url(part), f"is missing{hint}")
        except ValueError as cause:
            return DamagedFileError(layer.chunk_url(part), f"is damaged: {cause}")
    return WiremillError(f"cannot read {box} of {layer.store}: {error}")


@lru_cache(maxsize=16)
def open_volume(layer: Layer) -> Any:
    # parallel=1: inside an Airflow task, cloud-volume's own processes read zeros without a word.
    volume = CloudVolume(
        f"precomputed://{layer.store.url}",
        fill_missing=layer.fill_missing,
        parallel=1,
        progress=False,
    )
    volume.mip = [scale["key"] for scale in volume.info["scales"]].index(layer.key)
    return volume
