"""A tile, and its image."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from wiremill.alignment.tiles.mipmaps import Scales, read_reduced
from wiremill.alignment.transforms import Chain
from wiremill.errors import WiremillError
from wiremill.volumes import images
from wiremill.volumes.store import Store

_MOST_PIXELS = 1 << 30


@dataclass(frozen=True, eq=False)
class Tile:
    """A tile. `place` maps its x, y into the section; `channels` are further images, by name."""

    id: str
    z: int
    url: str
    place: Chain
    channels: Mapping[str, str] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return Store.holding(self.url)[1]

    @property
    def urls(self) -> list[str]:
        return [self.url, *self.channels.values()]

    @property
    def size(self) -> np.ndarray:
        """The tile's width and height, in pixels."""
        return np.rint(self.place.size).astype(int)


def read_header(url: str) -> tuple[int, int, str]:
    """An image's width, height and data type."""
    name, path = f"the tile {Store(url)}", Store(url).path
    file = path if path and path.is_file() else _bytes(url)
    width, height, dtype = images.read_header(file, name)
    if dtype not in ("uint8", "uint16") or width * height > _MOST_PIXELS:
        raise WiremillError(
            f"{name} must have 8 or 16 bits without a sign, and at most 2**30 pixels"
        )
    return width, height, dtype


def read_pixels(url: str, size: np.ndarray, factor: int = 1) -> np.ndarray:
    """A (y, x) tile in grey, `factor` times smaller. `size` is its listed width and height."""
    scales = Scales.of(url) if factor == 2 else None
    if scales and scales.size == tuple(size) and (half := scales.half()) is not None:
        return half
    name, data = f"the tile {Store(url)}", _bytes(url)
    if (found := images.read_header(data, name)[:2]) != tuple(size):
        raise WiremillError(
            f"{name} has {found} pixels, not {tuple(size.tolist())}; "
            "give each tile's own width and height in the list"
        )
    return read_reduced(data, name, found[0], factor)


def _bytes(url: str) -> bytes:
    if (data := Store.get(*Store.holding(url))) is None:
        raise WiremillError(f"the tile {Store(url)} is missing")
    return data
