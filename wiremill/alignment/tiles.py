"""A tile, and its image."""

import io
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from wiremill.alignment.transforms import Chain
from wiremill.errors import WiremillError, summarise
from wiremill.volumes.store import Store

_MOST_PIXELS = 1 << 30
_MODES = {"I;16": "uint16", "I;16B": "uint16", "I;16L": "uint16"}


@dataclass(frozen=True, eq=False)
class Tile:
    """`place` leads from its pixels into the section. `channels` are further images, by name."""

    id: str
    z: int
    url: str
    place: Chain
    channels: Mapping[str, str] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return Store.holding(self.url)[1]

    @property
    def size(self) -> np.ndarray:
        """Its width and height."""
        return np.rint(self.place.size).astype(int)


def read_header(url: str) -> tuple[int, int, str]:
    """An image's width, height and data type."""
    from PIL import Image

    Image.MAX_IMAGE_PIXELS = None
    try:
        with Image.open(Store(url).path or io.BytesIO(_bytes(url))) as image:
            (width, height), mode = image.size, image.mode
    except FileNotFoundError:
        raise WiremillError(f"the tile {Store(url)} is missing") from None
    except (OSError, ValueError, SyntaxError):
        raise WiremillError(f"the tile {Store(url)} is damaged, or is not an image") from None
    if mode in ("I", "F") or width * height > _MOST_PIXELS:
        raise WiremillError(
            f"the tile {Store(url)} must have 8 or 16 bits and at most 2**30 pixels"
        )
    return width, height, _MODES.get(mode, "uint8")


def read_pixels(url: str, size: np.ndarray, factor: int = 1) -> np.ndarray:
    """The image in grey, with each pixel the mean of `factor` by `factor`, a power of two."""
    import cv2
    from PIL import Image

    Image.MAX_IMAGE_PIXELS, data = None, _bytes(url)
    try:
        with Image.open(io.BytesIO(data)) as image:
            found, shrink = image.size, min(factor, 8) if image.format == "JPEG" else 1
            if found == tuple(size):
                image.draft("L", (found[0] // shrink, found[1] // shrink))  # JPEG decodes it small
                factor //= round(found[0] / image.size[0])
                pixels = np.asarray(image if image.mode in _MODES else image.convert("L"))
    except (OSError, ValueError, SyntaxError) as error:
        raise WiremillError(f"the tile {Store(url)} is damaged: {summarise(error)}") from None
    if found != tuple(size):
        raise WiremillError(
            f"the tile {Store(url)} has {found} pixels, not {tuple(size.tolist())}; "
            "give each tile's own width and height in the list"
        )
    pixels = pixels.astype(pixels.dtype.newbyteorder("="), copy=False)
    if factor == 1:
        return pixels
    height, width = np.maximum(np.floor_divide(pixels.shape, factor), 1)
    whole = pixels[: height * factor, : width * factor]
    return np.asarray(cv2.resize(whole, (width, height), interpolation=cv2.INTER_AREA))


def _bytes(url: str) -> bytes:
    if (data := Store.get(*Store.holding(url))) is None:
        raise WiremillError(f"the tile {Store(url)} is missing")
    return data
