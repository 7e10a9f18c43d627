"""Read any layer through cloud-volume: in a bucket, compressed, sharded or in another encoding."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from cloudvolume import Bbox, CloudVolume
from cloudvolume.exceptions import EmptyVolumeException

from wiremill.errors import WiremillError
from wiremill.volumes.box import Box, flip
from wiremill.volumes.bucket import reaching
from wiremill.volumes.store import Store


class UnreadableError(WiremillError):
    """A chunk in the box is damaged, or is `missing`."""

    def __init__(self, cause: Exception) -> None:
        super().__init__(str(cause))
        self.missing = isinstance(cause, EmptyVolumeException)


@dataclass(frozen=True)
class Scale:
    """One scale of a layer. `version` tells the cache when other data have taken its place."""

    store: Store
    key: str
    fill_missing: bool
    version: Hashable

    def download(self, box: Box) -> np.ndarray:
        """The (channel, z, y, x) voxels of `box`."""
        with reaching(str(self.store)):
            try:
                data = open_volume(self).download(Bbox(flip(box.start), flip(box.stop)))
            except (EmptyVolumeException, ValueError) as error:
                raise UnreadableError(error) from None
        return np.ascontiguousarray(np.asarray(data).T)


@lru_cache(maxsize=16)
def open_volume(scale: Scale) -> Any:
    # parallel=1: inside an Airflow task, cloud-volume's own processes read zeros without a word.
    volume = CloudVolume(
        f"precomputed://{scale.store.url}",
        fill_missing=scale.fill_missing,
        parallel=1,
        progress=False,
    )
    volume.mip = [own["key"] for own in volume.info["scales"]].index(scale.key)
    return volume
