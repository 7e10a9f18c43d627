"""Where a section's pixels come from: its tiles, or a layer."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from wiremill.alignment.stored import read_montage
from wiremill.alignment.tiles.tile import read_pixels
from wiremill.alignment.tiles.tile_set import TileSet
from wiremill.alignment.transforms import Chain, pixel_domain
from wiremill.engine.stage import Feed, Table
from wiremill.errors import WiremillError
from wiremill.volumes.box import Box, Resolution, triple
from wiremill.volumes.resample import read_nearest
from wiremill.volumes.store import Store

if TYPE_CHECKING:
    from wiremill.alignment.resampling import Picture

Lit = tuple["Picture", np.ndarray]  # a picture in its section's frame, and its lighting


def frame_of(box: Box) -> Chain:
    """The identity transform, whose domain is the x, y extent of `box`."""
    return Chain((), pixel_domain(box.shape[2], box.shape[1], (box.start[2], box.start[1])))


@dataclass(frozen=True)
class TileSections:
    """Sections made of tiles, placed by their `montages`. If `whole`, `box` should hold all."""

    tiles: TileSet
    montages: Table
    box: Box
    whole: bool

    @property
    def depth(self) -> int:
        """How many sections are best read together."""
        return 1

    def numbers(self) -> list[int]:
        return [z for z in self.tiles.entries if self.box.start[0] <= z < self.box.stop[0]]

    def channels(self) -> dict[str, str]:
        return self.tiles.channels

    def stamp(self, z: int) -> str:
        """A digest of one section's pixels, which does not depend on the other sections."""
        return entry.digest if (entry := self.tiles.entries.get(z)) else ""

    def pictures(self, extents: dict[int, np.ndarray], channel: str) -> Iterator[Iterator[Lit]]:
        """For each z, the tiles that meet its extent in the section's frame."""
        return (self._meeting(z, extent, channel) for z, extent in extents.items())

    def _meeting(self, z: int, extent: np.ndarray, channel: str) -> Iterator[Lit]:
        from wiremill.alignment.resampling import UNLIT, Picture

        if not self.stamp(z):
            return
        output = Store.holding(self.montages.store.url)[0]
        montage = read_montage(output, z, self.montages.fingerprint)
        near = (montage.extents[:, 0] < extent[1] + 8) & (montage.extents[:, 1] > extent[0] - 8)
        for number in np.flatnonzero(near.all(1)):
            tile, files = montage.tiles[number], self.tiles.files(z)[number]
            url = files.channels[channel] if channel else files.url
            pixels = _pixels(url, tuple(tile.size), self.stamp(z))
            if pixels.dtype != self.channels()[channel]:
                raise WiremillError(f"the tile {Store(url)} holds {pixels.dtype}, unlike the first")
            if channel:
                yield Picture(pixels, tile.place), UNLIT
            else:
                yield Picture.of_tile(pixels, tile.place), montage.brightness[number]


@lru_cache(maxsize=4)
def _pixels(url: str, size: tuple[int, int], version: str) -> np.ndarray:
    return read_pixels(url, np.array(size))


@dataclass(frozen=True)
class LayerSections:
    """The sections of an unaligned layer, with the same methods as `TileSections`."""

    image: Feed

    @property
    def box(self) -> Box:
        return self.image.box

    @property
    def depth(self) -> int:
        return min(self.image.layer.files.chunk[0], 32)

    def numbers(self) -> list[int]:
        return list(range(self.box.start[0], self.box.stop[0]))

    def channels(self) -> dict[str, str]:
        return {"": self.image.layer.dtype}

    def stamp(self, z: int) -> str:
        return self.image.fingerprint

    def pictures(self, extents: dict[int, np.ndarray], channel: str) -> Iterator[Iterator[Lit]]:
        """Sections that lie alike are read at once, as they share storage chunks."""
        from wiremill.alignment.resampling import UNLIT, Picture, without_black

        boxes = {z: self._box(z, z + 1, extent) for z, extent in extents.items()}
        corners = np.vstack(list(extents.values()))
        whole = self._box(min(extents), max(extents) + 1, corners)
        together = 0 < whole.size <= 3 * sum(box.size for box in boxes.values())
        slab = self._read(whole) if together else None
        for box in boxes.values():
            if not box.size:
                yield iter(())
                continue
            pixels = (self._read(box) if slab is None else slab[box.within(whole)])[0]
            if pixels.dtype.kind == "f" and not np.isfinite(pixels).all():
                raise WiremillError(
                    f"{self.image.layer.store} holds NaN or infinite values in {box}"
                )
            yield iter([(Picture(without_black(pixels), frame_of(box)), UNLIT)])

    def _read(self, box: Box) -> np.ndarray:
        return self.image.layer.read(box)

    def _box(self, first: int, last: int, points: np.ndarray) -> Box:
        low, high = np.floor(points.min(0))[::-1] - 12, np.ceil(points.max(0))[::-1] + 13
        return Box(triple([first, *low]), triple([last, *high])) & self.box


@dataclass(frozen=True)
class MaskSections(LayerSections):
    """A mask at any voxel size, as pictures of 1 and 255 on the voxels of `box`."""

    covered: Box
    resolution: Resolution

    @property
    def box(self) -> Box:
        return self.covered

    def channels(self) -> dict[str, str]:
        return {"": "uint8"}

    def _read(self, box: Box) -> np.ndarray:
        return np.where(read_nearest(self.image.layer, box, self.resolution), 255, 1).astype("u1")
