"""Fetch chunks through cloud-volume: from a bucket, from compressed files or others' shards."""

from functools import lru_cache
from typing import Any

from cloudvolume import Bbox, CloudVolume

from wiremill.errors import WiremillError
from wiremill.volumes.box import Box, flip
from wiremill.volumes.bucket import reaching
from wiremill.volumes.chunk_shards import Sharding
from wiremill.volumes.layer_description import FOREIGN_SHARDS, LayerDescription


def download(layer: LayerDescription, box: Box) -> tuple[str, dict[int, bytes]]:
    """A layer's encoding, and by index the encoded chunks that `box` touches and that are there."""
    with reaching(str(layer.store)):
        try:
            volume = _open_volume(layer)
            files = volume.image.download_files(Bbox(flip(box.start), flip(box.stop)), volume.mip)
        except ValueError as error:
            raise WiremillError(f"cannot read {box} of {layer.store}: {error}") from None
    # cloud-volume gives a shard's chunks by their Morton codes, and others by their files' names.
    key_of = Sharding(layer.grid, 0).key if layer.encoding == FOREIGN_SHARDS else layer.file_name
    found = {index: files.get(key_of(index)) for index in layer.grid.touching(box)}
    return volume.encoding, {index: encoded for index, encoded in found.items() if encoded}


@lru_cache(maxsize=16)
def _open_volume(layer: LayerDescription) -> Any:
    volume = CloudVolume(f"precomputed://{layer.store.url}", progress=False)
    volume.mip = [scale["key"] for scale in volume.info["scales"]].index(layer.key)
    return volume
