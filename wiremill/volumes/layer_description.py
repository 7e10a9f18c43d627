"""What a Precomputed layer is: its `info` file, and the names of the files with its voxels."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from wiremill.errors import WiremillError
from wiremill.volumes import chunks
from wiremill.volumes.box import Box, Resolution, Triple, describe, flip, triple
from wiremill.volumes.chunk_shards import Sharding
from wiremill.volumes.grid import Grid
from wiremill.volumes.store import Store

FOREIGN_SHARDS = "sharded"  # the `encoding` of a scale whose shards only cloud-volume reads


@dataclass(frozen=True)
class LayerDescription:
    """One scale of a layer. Making the object touches no storage, so a plan can name its outputs.

    `grid` has the chunks, each of which is a file in the folder `key`, unless there is a
    `sharding`. `resolution` is z, y, x in nm, and `block` that of `compressed_segmentation` in
    voxels. With `fill_missing`, an absent chunk is zeros. A layer is `own` if this run makes it.
    """

    store: Store
    grid: Grid
    resolution: Resolution
    dtype: str
    channels: int = 1
    labels: bool = False
    encoding: str = "raw"
    block: Triple = (8, 8, 8)
    key: str = ""
    fill_missing: bool = False
    own: bool = False
    sharding: Sharding | None = None

    @classmethod
    def open(
        cls, url: str, *, resolution: Resolution | None = None, fill_missing: bool = False
    ) -> Self:
        """The finest scale of the layer at `url`, or the scale at `resolution`."""
        store = Store(url)
        info = store.get_json("info")
        if info is None:
            raise WiremillError(
                f"there is no Precomputed layer at {store} (no info file); "
                "`wiremill import` makes one from other formats"
            )
        try:
            scale = _pick_scale(info["scales"], resolution, store)
            bounds = Box.at(flip(scale.get("voxel_offset", (0, 0, 0))), flip(scale["size"]))
            check_limits(bounds, str(store))
            grid = Grid(bounds, triple(flip(scale["chunk_sizes"][0])))
            encoding, sharding = scale["encoding"], None
            if stated := scale.get("sharding"):
                sharding = Sharding.of_scale(grid, stated) if encoding in chunks.ENCODINGS else None
                encoding = encoding if sharding else FOREIGN_SHARDS
            return cls(
                store=Store(url, sharded=bool(sharding)),
                grid=grid,
                resolution=flip(map(float, scale["resolution"])),
                dtype=np.dtype(info["data_type"]).name,
                channels=int(info["num_channels"]),
                labels=info["type"] == "segmentation",
                encoding=encoding,
                block=triple(flip(scale.get("compressed_segmentation_block_size") or (8, 8, 8))),
                key=scale["key"],
                fill_missing=fill_missing,
                sharding=sharding,
            )
        except (LookupError, TypeError, ValueError) as error:
            raise WiremillError(f"{store}/info does not describe a volume: {error!r}") from None

    @classmethod
    def open_scales(cls, url: str) -> list[Self]:
        """Every scale of the layer at `url`, finest first."""
        sizes = sorted(
            (s["resolution"] for s in Store(url).get_json("info")["scales"]), key=math.prod
        )
        return [cls.open(url, resolution=flip(size)) for size in sizes]

    @property
    def bounds(self) -> Box:
        return self.grid.bounds

    @property
    def files(self) -> Grid:
        """The box of each file."""
        return self.sharding.shards if self.sharding else self.grid

    def in_chunks(self, chunk: Triple) -> Self:
        """This layer with a file for each `chunk`."""
        return replace(self, grid=Grid(self.bounds, chunk), sharding=None)

    @property
    def storage(self) -> float:
        """An estimate of the stored bytes."""
        return self.bounds.size * (
            0.4 if self.labels else self.channels * np.dtype(self.dtype).itemsize
        )

    def scale(self) -> dict[str, Any]:
        """The layer's entry among the scales of an info file."""
        scale = {
            "key": self.key,
            "encoding": self.encoding,
            "resolution": [int(nm) if nm == int(nm) else nm for nm in flip(self.resolution)],
            "voxel_offset": flip(self.bounds.start),
            "size": flip(self.bounds.shape),
            "chunk_sizes": [flip(self.grid.chunk)],
        }
        if self.encoding == "compressed_segmentation":
            scale["compressed_segmentation_block_size"] = flip(self.block)
        return scale | ({"sharding": self.sharding.info()} if self.sharding else {})

    def info(self) -> dict[str, Any]:
        return {
            "@type": "neuroglancer_multiscale_volume",
            "type": "segmentation" if self.labels else "image",
            "data_type": self.dtype,
            "num_channels": self.channels,
            "scales": [self.scale()],
        }

    def chunk_at(self, url: str) -> Box | None:
        """The voxels that the file at `url` holds, if it is one of this layer's."""
        folder, name = Store.holding(url)
        spans = re.findall(r"(-?\d+)-(-?\d+)", name)
        if folder != self.store / self.key:
            return None
        if self.sharding and re.fullmatch(r"[0-9a-f]+\.shard", name):
            first = self.grid.box(self.sharding.first_chunk(name))
            return Box.at(first.start, self.files.chunk) & self.bounds
        if len(spans) != 3:
            return None
        return Box.from_xyz([int(span[end]) for end in (0, 1) for span in spans])

    def chunk_url(self, box: Box) -> str:
        """Where a chunk lies if it is a file of its own."""
        return (self.store / self._name(box)).url

    def file_name(self, index: int) -> str:
        """The name, within the layer's folder, of the file that holds the chunk `index`."""
        if self.sharding:
            return f"{self.key}/{self.sharding.name(index)}"
        return self._name(self.grid.box(index))

    def _name(self, box: Box) -> str:
        spans = zip(flip(box.start), flip(box.stop), strict=True)
        return f"{self.key}/" + "_".join(f"{a}-{b}" for a, b in spans)


def check_limits(bounds: Box, name: str) -> None:
    """Refuse a box beyond Neuroglancer's 32-bit coordinates, or with more voxels than ids."""
    if bounds.size > 1 << 56 or max(map(abs, bounds.xyz)) >= 1 << 31:
        raise WiremillError(f"{name} covers {bounds}; the most is 2**56 voxels, within 2**31")


def _pick_scale(scales: list[Any], resolution: Resolution | None, store: Store) -> Any:
    if resolution is None:
        return min(scales, key=lambda scale: math.prod(scale["resolution"]))
    for scale in scales:
        if np.allclose(flip(scale["resolution"]), resolution, rtol=1e-3):
            return scale
    offered = ", ".join(describe(flip(scale["resolution"])) for scale in scales)
    raise WiremillError(f"{store} has no scale at {describe(resolution)} nm, only {offered}")
