"""Read any layer through cloud-volume: in a bucket, compressed, sharded or in another encoding."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from cloudvolume import Bbox, CloudVolume, chunks
from cloudvolume.exceptions import EmptyVolumeException

from wiremill.errors import WiremillError
from wiremill.volumes.box import Box, flip, triple
from wiremill.volumes.bucket import reaching
from wiremill.volumes.grid import Grid
from wiremill.volumes.store import Store

_STORED = "stored_channels"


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
                volume = open_volume(self)
                count = volume.info[_STORED]
                mixed = count > 1 and _mixes_channels(volume.encoding)
                return (_by_chunk if mixed else _download)(volume, box)[:count]
            except (EmptyVolumeException, ValueError) as error:
                raise UnreadableError(error) from None
            except ImportError as error:
                raise WiremillError(f"cannot read {self.store}: {error}") from None


def _download(volume: Any, box: Box) -> np.ndarray:
    data = volume.download(Bbox(flip(box.start), flip(box.stop)))
    return np.ascontiguousarray(np.asarray(data).T)


@lru_cache
def _mixes_channels(encoding: str) -> bool:
    """Whether cloud-volume takes a picture's pixels, whose channels alternate, for planes."""
    if encoding == "jxl":
        raise WiremillError("JPEG XL is read in layers of one channel only")
    if encoding not in ("jpeg", "png"):
        return False
    planes = np.broadcast_to(np.array([0, 128, 255], np.uint8), (8, 8, 1, 3))
    back = chunks.decode(chunks.encode(planes, encoding), encoding, planes.shape, planes.dtype)
    return not np.allclose(back, planes, atol=16)


@lru_cache
def _decoded_planes(channels: int) -> int:
    """cloud-volume's decoder may return a 16-bit PNG with an unused plane after its pixels."""
    from imagecodecs import png_encode

    picture = np.arange(1, 17, dtype=np.uint16).reshape(4, 4) * 1000
    for planes in (1, 2) if channels == 1 else ():
        with suppress(ValueError):
            back = chunks.decode(png_encode(picture), "png", (4, 4, 1, planes), np.uint16)
            if np.array_equal(back[..., 0, 0].T, picture):
                return planes
    raise WiremillError(f"16-bit PNG chunks of {channels} channels cannot be read")


def _by_chunk(volume: Any, box: Box) -> np.ndarray:
    """Undo that mixing, which needs whole chunks."""
    bounds = Box.at(flip(volume.voxel_offset), flip(volume.volume_size))
    grid = Grid(bounds, triple(flip(volume.chunk_size)))
    parts = [grid.box(index) for index in grid.touching(box)]
    whole = parts[0] | parts[-1]
    data = _download(volume, whole)
    for part in parts:
        pixels = data[:, *part.within(whole)].reshape(*part.shape, -1)
        data[:, *part.within(whole)] = np.moveaxis(pixels, -1, 0).copy()
    return np.ascontiguousarray(data[:, *box.within(whole)])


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
    volume.info[_STORED] = count = volume.num_channels
    if volume.encoding == "png" and volume.dtype == np.uint16:
        volume.info["num_channels"] = _decoded_planes(count)
    return volume
